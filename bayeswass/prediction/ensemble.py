"""A fit reduced to a few Gaussian processes."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..gp.coefficients import scale_of
from ..gp.conditional import ConditionalGP, NewRuns
from ..gp.fitted import FittedGP
from ..gp.options import Kernel
from ..inputs.runs import Runs
from ..likelihoods.varying_noise import LogVarianceGP
from ..transforms.link import Link
from .sample_paths import SamplePaths


class WeightedGP(NamedTuple):
    """One term of a latent surface: a few draws of a fitted process, times a weight."""

    fitted: FittedGP
    conditional: ConditionalGP
    variance_factor: float  # On its covariance.
    mean_noise_variance: float
    log_variance: LogVarianceGP | None
    weight: float

    def noise_variance(self, runs: Runs) -> np.ndarray:
        if self.log_variance is None:
            return np.full(len(runs), self.mean_noise_variance)
        log_share, variance = self.log_variance.at(runs)
        return self.mean_noise_variance * np.exp(log_share + variance / 2)

    @property
    def covariance_weight(self) -> float:
        return self.weight**2 * self.variance_factor


class Truncation(Protocol):
    """The components of a block of outputs that are left out.

    Between outputs their error has the covariance ``root' root``, and their noise likewise.
    """

    kernel: Kernel
    root: np.ndarray  # (any, outputs)
    noise_root: np.ndarray

    @property
    def theta(self) -> np.ndarray: ...

    @property
    def nugget_share(self) -> float: ...

    def correlation(self, squared: np.ndarray) -> np.ndarray:
        """Of the error between runs, from their squared distances."""


class Ensemble:
    """S equally likely Gaussian processes on the latent scale, and the link back from it.

    A plug-in fit is one process, with the variance of its t. One output among several is the
    weighted sum of its components, plus an ``offset``, plus its ``column`` of the
    ``truncation``.
    """

    def __init__(
        self,
        terms: list[WeightedGP],
        link: Link | None,
        offset: float = 0.0,
        truncation: Truncation | None = None,
        column: int = 0,
    ) -> None:
        self.terms, self.link = terms, link
        self.offset, self.truncation, self.column = offset, truncation, column
        roots = (truncation.root, truncation.noise_root) if truncation else ()
        variances = [float((root[:, column] ** 2).sum()) for root in roots] or [0.0, 0.0]
        self.truncation_variance, self.truncated_noise_variance = variances
        self.geometry = terms[0].conditional.gp.geometry

    def __len__(self) -> int:
        return len(self.terms[0].conditional)

    @property
    def y_scale(self) -> float:
        """That of the latent responses."""
        scales = [t.weight * scale_of(t.conditional.gp.y, centred=True) for t in self.terms]
        return float(np.linalg.norm(scales)) or 1.0

    @property
    def prior_variance(self) -> float:
        return sum(term.covariance_weight * term.conditional.scale2.mean() for term in self.terms)

    @property
    def has_shaped_noise(self) -> bool:
        """Whether the learned noise is anything but normal and constant in the user's units."""
        varies = any(term.log_variance for term in self.terms)
        return varies or (self.link is not None and self.link.shapes_noise)

    def prepare(self, runs: Runs) -> list[NewRuns]:
        """For each term, the work that new runs need only once.

        It leaves out what `covariance` could not follow: extrapolation, and local inflation.
        """
        first = self.terms[0].conditional
        new = first.prepare(runs)._replace(extrapolation_sds=np.empty((0, len(runs))))
        adopted = [term.conditional.adopt(new, first) for term in self.terms]
        return [each._replace(local_inflation=None) for each in adopted]

    def moments(self, prepared: list[NewRuns]) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances of the latent surface, each of shape (S, m)."""
        means, variances = np.zeros((2, len(self), prepared[0].u.shape[1]))
        for term, new in zip(self.terms, prepared):
            mean, variance = term.conditional.moments(new)
            means += term.weight * mean
            variances += term.covariance_weight * variance
        return self.offset + means, variances

    def noise_variance(self, runs: Runs) -> np.ndarray:
        """That of a new observation at each run, on the latent scale."""
        by_term = [term.weight**2 * term.noise_variance(runs) for term in self.terms]
        return self.truncated_noise_variance + np.sum(by_term, axis=0)

    def jitter(self) -> np.ndarray:
        """For each process, the least variance that it resolves."""
        by_term = [
            term.covariance_weight * term.conditional.scale2 * term.conditional.data.jitter
            for term in self.terms
        ]
        return np.sum(by_term, axis=0)

    def mean_response(self, f: np.ndarray, runs: Runs) -> np.ndarray:
        """The response surface, in the user's units, for values (..., runs) of the latent one."""
        return self.link.mean_response(f, self.noise_variance(runs)) if self.link else f

    def project(self, s: int, prepared: list[NewRuns]) -> list[np.ndarray]:
        """What `covariance` needs of new runs."""
        return [
            term.conditional.project(s, term.conditional.factorisation(s), new)
            for term, new in zip(self.terms, prepared)
        ]

    def covariance(
        self, s: int, a: list[np.ndarray], b: list[np.ndarray], squared: np.ndarray
    ) -> np.ndarray:
        """Between two sets of runs, from their projections and their squared distances."""
        total = np.zeros(squared.shape[1:])
        for term, first, second in zip(self.terms, a, b):
            total += term.covariance_weight * term.conditional.covariance(s, first, second, squared)
        return total

    def for_each_draw(self, job: Callable[[int], None], columns: int) -> None:
        """Do a job on this many runs for every process."""
        self.terms[0].conditional.for_each_draw(job, columns)

    def sample_paths(
        self, count: int, anchors: Runs, rng: np.random.Generator
    ) -> list[SamplePaths]:
        """Random surfaces of each term, exact at the anchors."""
        return [
            SamplePaths(term.conditional, term.fitted.pick_draws(count, rng)[1], anchors, rng)
            for term in self.terms
        ]

    def combine(self, by_term: np.ndarray) -> np.ndarray:
        """The latent surface, from those of the terms along the first axis."""
        if len(self.terms) == 1 and self.terms[0].weight == 1 and not self.offset:
            return by_term[0]
        return self.offset + np.tensordot([term.weight for term in self.terms], by_term, 1)
