"""A fit reduced to a few Gaussian processes."""

from __future__ import annotations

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

_REACH = 64  # How far a latent value is sought, in scales of the latent responses.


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
    def jitter(self) -> np.ndarray:
        """For each draw, the least variance that it resolves."""
        return self.variance_factor * self.conditional.scale2 * self.conditional.data.jitter

    def at(self, s: int, new: NewRuns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One draw's means, its variances before any local inflation, and its projections.

        Like `covariance`, they leave the weight out.
        """
        conditional = self.conditional
        factorisation = conditional.factorisation(s)
        v = conditional.project(s, factorisation, new)
        unexplained = (1 + conditional.data.jitter - conditional.signs @ v**2).clip(0)
        mean = conditional.centres[s] @ new.u + factorisation.b @ v
        return mean, self.variance_factor * conditional.scale2[s] * unexplained, v

    def covariance(self, s: int, a: np.ndarray, b: np.ndarray, squared: np.ndarray) -> np.ndarray:
        """Between two sets of runs, from their projections and their squared distances."""
        return self.variance_factor * self.conditional.covariance(s, a, b, squared)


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
        return sum(
            t.weight**2 * t.variance_factor * t.conditional.scale2.mean() for t in self.terms
        )

    @property
    def has_shaped_noise(self) -> bool:
        """Whether the learned noise is anything but normal and constant in the user's units."""
        varies = any(term.log_variance for term in self.terms)
        return varies or (self.link is not None and self.link.shapes_noise)

    def noise_variance(self, runs: Runs) -> np.ndarray:
        """That of a new observation at each run, on the latent scale."""
        by_term = [term.weight**2 * term.noise_variance(runs) for term in self.terms]
        return self.truncated_noise_variance + np.sum(by_term, axis=0)

    def mean_response(self, f: np.ndarray, runs: Runs) -> np.ndarray:
        """The response surface, in the user's units, for values (..., runs) of the latent one."""
        return self.link.mean_response(f, self.noise_variance(runs)) if self.link else f

    def latent_level(self, level: float, runs: Runs) -> np.ndarray:
        """The value of the latent surface at which each run's mean response passes this level."""
        if self.link is None or np.isinf(level):
            return np.full(len(runs), level)
        centre = self.offset + sum(t.weight * t.conditional.gp.y.mean() for t in self.terms)
        noise, f = self.noise_variance(runs), np.full(len(runs), centre)
        for step in _REACH * self.y_scale / 2 ** np.arange(1, 40):
            mean = self.link.mean_response(f, noise)
            f += np.where((mean > level) | (mean >= self.link.support[1]), -step, step)
        return f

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
