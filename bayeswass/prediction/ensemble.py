"""A fit reduced to a few Gaussian processes."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..gp.coefficients import spread
from ..gp.conditional import Estimate, New, Process
from ..inputs.runs import Runs
from ..likelihoods.varying_noise import VaryingNoise
from ..transforms.smearing import Smearing
from .sample_paths import Surfaces


class Term(NamedTuple):
    """One fitted process, reduced, and its weight in a latent surface."""

    estimate: Estimate
    process: Process
    inflation: float  # The factor on its covariance.
    noise: VaryingNoise | None
    weight: float = 1.0

    @classmethod
    def of(cls, estimate: Estimate, noise: VaryingNoise | None, most: int) -> Term:
        return cls(estimate, *estimate.reduced(most), noise)

    @property
    def noise_level(self) -> float:
        return float(self.estimate.noise_variance().mean())

    def noise_variance(self, runs: Runs) -> np.ndarray:
        log_share, doubt = self.noise.at(runs) if self.noise else (np.zeros(len(runs)), 0.0)
        return self.noise_level * np.exp(log_share + doubt / 2)


class Ensemble:
    """S equally likely Gaussian processes on the latent scale, and the way back from it.

    A plug-in fit is one process, with the variance of its t. One output among several is the
    weighted sum of its components, plus an ``offset``, plus an error of variance ``rest``.
    """

    def __init__(
        self, terms: list[Term], smearing: Smearing | None, offset: float = 0.0, rest: float = 0.0
    ) -> None:
        self.terms, self.smearing, self.offset, self.rest = terms, smearing, offset, rest
        self.geometry = terms[0].process.problem.geometry

    def __len__(self) -> int:
        return len(self.terms[0].process)

    @property
    def spread(self) -> float:
        """That of the latent responses."""
        parts = [term.weight * spread(term.process.problem.y, centred=True) for term in self.terms]
        return float(np.linalg.norm(parts)) or 1.0

    @property
    def prior_variance(self) -> float:
        return sum(t.weight**2 * t.inflation * t.process.scale2.mean() for t in self.terms)

    @property
    def has_shaped_noise(self) -> bool:
        """Whether the learned noise is anything but normal and constant in the user's units."""
        return any(term.noise for term in self.terms) or bool(self.smearing and self.smearing.rule)

    def at(self, runs: Runs) -> list[New]:
        """The work that new runs need only once."""
        first = self.terms[0].process
        new = first.new(runs)
        return [
            term.process.adopt(new._replace(unseen=new.unseen[:0]), first) for term in self.terms
        ]

    def moments(self, news: list[New]) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances of the latent surface, each of shape (S, m)."""
        means, variances = np.zeros((2, len(self), news[0].u.shape[1]))
        for term, new in zip(self.terms, news):
            mean, variance = term.process.moments(new)
            means += term.weight * mean
            variances += term.weight**2 * term.inflation * variance
        return self.offset + means, variances

    def noise_variance(self, runs: Runs) -> np.ndarray:
        """That of a new observation at each run, on the latent scale."""
        parts = [term.weight**2 * term.noise_variance(runs) for term in self.terms]
        return self.rest + np.sum(parts, axis=0)

    def jitter(self) -> np.ndarray:
        """For each process, the least variance that it resolves."""
        return np.sum(
            [
                t.weight**2 * t.inflation * t.process.scale2 * t.process.data.jitter
                for t in self.terms
            ],
            axis=0,
        )

    def response(self, latent: np.ndarray, runs: Runs) -> np.ndarray:
        """The response surface, in the user's units, for heights (..., runs) of the latent one."""
        return self.smearing(latent, self.noise_variance(runs)) if self.smearing else latent

    def project(self, s: int, news: list[New]) -> list[np.ndarray]:
        """What `covariance` needs of new runs."""
        return [t.process.project(s, t.process.state(s), new) for t, new in zip(self.terms, news)]

    def covariance(
        self, s: int, a: list[np.ndarray], b: list[np.ndarray], squared: np.ndarray
    ) -> np.ndarray:
        """Between two sets of runs, from their projections and their squared distances."""
        total = np.zeros(squared.shape[1:])
        for term, first, second in zip(self.terms, a, b):
            total += (
                term.weight**2 * term.inflation * term.process.covariance(s, first, second, squared)
            )
        return total

    def each(self, job: Callable[[int], None], columns: int) -> None:
        """Do a job on this many runs for every process."""
        self.terms[0].process.each(job, columns)

    def surfaces(self, count: int, anchors: Runs, rng: np.random.Generator) -> list[Surfaces]:
        """Random surfaces of each term, exact at the anchors."""
        return [
            Surfaces(t.process, t.estimate.pick(count, rng)[1], anchors, rng) for t in self.terms
        ]

    def combine(self, heights: np.ndarray) -> np.ndarray:
        """The latent surface, from those of the terms along the first axis."""
        if len(self.terms) == 1 and self.terms[0].weight == 1 and not self.offset:
            return heights[0]
        return self.offset + np.tensordot([term.weight for term in self.terms], heights, 1)
