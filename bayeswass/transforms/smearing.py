"""From the latent scale back to the response's own.

An observation is ``inverse(f + s e)``, for a latent surface f, a noise sd s and a standard error e.
The response surface is its mean over e. The distribution of e is that of the fit's own residuals
(Duan's smearing), so skewed noise does not bias the mean.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ..gp.predictive import Mixture, Student
from .response import Link

_NODES = 7
_LEAST_RESIDUALS = 60  # With fewer, e is taken to be normal.
_WILDEST = 4.0


class Rule(NamedTuple):
    """Gauss's rule for a distribution of mean zero and variance one."""

    nodes: np.ndarray
    weights: np.ndarray

    @classmethod
    def normal(cls, size: int = _NODES) -> Rule:
        nodes, weights = hermegauss(size)
        return cls(nodes, weights / weights.sum())

    @classmethod
    def of(cls, residuals: np.ndarray) -> Rule:
        """By Golub and Welsch's method."""
        if len(np.unique(residuals.round(6))) < _LEAST_RESIDUALS:
            return cls.normal()
        e = ((residuals - residuals.mean()) / residuals.std()).clip(-_WILDEST, _WILDEST)
        e = (e - e.mean()) / e.std()
        polynomials = np.linalg.qr(np.vander(e, _NODES, increasing=True))[0]
        nodes, vectors = np.linalg.eigh(polynomials.T @ (e[:, None] * polynomials))
        return cls(nodes, vectors[0] ** 2)


NORMAL = Rule.normal(21)


class Smearing(NamedTuple):
    """The mean response, as a function of the latent surface and the latent noise's variance."""

    link: Link
    rule: Rule | None  # None if the responses are exact, or are means already.

    def __call__(self, f: Any, noise: Any, library: Any = np) -> Any:
        if self.rule is None:
            return self.link.inverse(f, library)
        sd = library.sqrt(noise)
        return sum(w * self.link.inverse(f + sd * e, library) for e, w in zip(*self.rule))

    def latent(self, f: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The transform of the mean response. Beyond the link's range it carries on with f."""
        if self.rule is None:
            return f
        mean, median = self(f, noise), self.link.inverse(f)
        return np.where(mean > 0, self.link(mean), np.minimum(f, self.link(median)))

    def surface(
        self, own: Student | Mixture, noise: np.ndarray, doubt: np.ndarray
    ) -> Student | Mixture:
        """The predictive of `latent`, linearised over one sd of f and of the log noise."""
        if self.rule is None:
            return own
        f, variance = own.moments()
        step, factor = np.sqrt(variance) + 1e-6 * np.sqrt(noise) + 1e-150, np.exp(np.sqrt(doubt))
        slope = (self.latent(f + step, noise) - self.latent(f - step, noise)) / (2 * step)
        low, high = self.latent(f, noise / factor), self.latent(f, noise * factor)
        return own.moved(f, (low + high) / 2, slope).plus(((high - low) / 2) ** 2)

    def noise_sd(self, f: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return _moments(self.link, f, noise, self.rule or NORMAL)[1]


class Linked(NamedTuple):
    """A predictive distribution on the response's scale. See `protocol.Predictive`.

    The exponential of a t has no mean, so the mean and sd take the latent value to be normal, with
    its own mean and sd. The mean is always that of the ``surface``.
    """

    latent: Student | Mixture
    surface: Student | Mixture
    link: Link

    def table(self, level: float) -> np.ndarray:
        mean = _moments(self.link, *self.surface.moments(), NORMAL)[0]
        sd = _moments(self.link, *self.latent.moments(), NORMAL)[1]
        quantiles = np.column_stack([self.latent.table(level)[:, 2:], self.latent.median()])
        return np.column_stack([mean, sd, self.link.inverse(quantiles)])

    def logpdf(self, y: np.ndarray) -> np.ndarray:
        density = self.latent.logpdf(self.link(y)) + self.link.log_slope(y)
        return np.where(self.link.outside(y), -np.inf, density)


def on_own_scale(
    smearing: Smearing | None,
    surface: Student | Mixture,
    observation: Student | Mixture | None,
    noise: np.ndarray,
    doubt: np.ndarray,
) -> Student | Mixture | Linked:
    """The predictive of the observation if one is given, and otherwise of the response surface."""
    if smearing is None:
        return observation or surface
    mean = smearing.surface(surface, noise, doubt)
    return Linked(observation or mean, mean, smearing.link)


def _moments(
    link: Link, mean: np.ndarray, variance: np.ndarray, rule: Rule
) -> tuple[np.ndarray, np.ndarray]:
    values = link.inverse(mean + np.sqrt(variance) * rule.nodes[:, None])
    centre = rule.weights @ values
    return centre, np.sqrt(rule.weights @ (values - centre) ** 2)
