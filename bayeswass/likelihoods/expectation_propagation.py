"""Expectation propagation: a normal pseudo-observation in place of each run's responses.

A run's leave-one-out prediction is its *cavity*. That times the run's likelihood is the *tilted*
distribution, whose moments come by quadrature. The pseudo-observation, or *site*, is the normal
factor that gives the cavity those moments (Rasmussen and Williams, 2006, section 3.6). All the
sites move at once, and in turn with them theta goes to its mode and the dispersion to the value at
which the Pearson residuals have a mean square of one.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from ..gp.conditional import ConditionalGP
from ..gp.latent import LatentGP
from ..gp.log_density import LogDensity
from ..gp.optimisation import maximise
from ..gp.predictive import normal_logpdf
from ..inference.modes import climb
from ..inputs.kind import Arrays
from ..support.progress import tracked
from ..support.threads import LARGE, blas_threads

_MOST_ROUNDS, _SWEEPS = 12, 3  # Theta is fitted once in a round, and the sites several times.
_DAMPING = 0.6
_SETTLED = 0.05  # The root mean square move of the tilted means in a round, in their sds.
_RUNS_FOR_THETA = 400
_GRID = np.linspace(-7, 7, 29)[:, None]
_VAGUEST = 30.0  # A site's sd, in scales of the latent response.
_DISPERSION_STEP = np.log(3)


class RunLikelihood(Protocol):
    """That of each run's rows. Values f of the latent surface have the shape (nodes, runs)."""

    rows: np.ndarray  # The number in each run.
    dispersion_limits: tuple[float, float]  # They are equal if it is known.

    def log_density(self, f: np.ndarray, dispersion: float) -> np.ndarray: ...

    def pearson(self, f: np.ndarray, weights: np.ndarray, dispersion: float) -> np.ndarray:
        """The sum of squares of each run's standardised residuals, as f has these weights."""

    def approximation(self, dispersion: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where in f it changes: a centre and a variance; and whether that normal is exact."""


class Sites(NamedTuple):
    """One for each distinct run."""

    y: np.ndarray
    variance: np.ndarray
    log_normaliser: np.ndarray  # Log of the tilted mass, over that of the cavity times the site.
    fitted: np.ndarray  # The tilted mean: the latent surface at the run.
    dispersion: float

    def to_arrays(self) -> Arrays:
        return {
            f"site_{name}": ("run" if np.ndim(values) else (), np.asarray(values))
            for name, values in self._asdict().items()
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Sites:
        return cls._make(arrays[f"site_{name}"][()] for name in cls._fields)


def propagate(gp: LatentGP, likelihood: RunLikelihood, dispersion: float) -> Sites:
    """From a first guess at the dispersion. ``gp`` gives the kernel, the trend and the priors."""
    dispersion = float(np.clip(dispersion, *likelihood.dispersion_limits))
    y, variance, is_normal = likelihood.approximation(dispersion)
    variance = np.where(is_normal, variance, variance.clip(0.01 * gp.y_scale**2, gp.y_scale**2))
    sites = Sites(y, variance, np.zeros(len(y)), y, dispersion)
    gp, mode = gp.with_built_in_priors(), None
    with blas_threads(1 if len(y) <= LARGE else None):
        for _ in tracked("Approximating the likelihood", range(_MOST_ROUNDS)):
            subset = gp.with_pseudo_observations(sites.y, sites.variance).at_most(_RUNS_FOR_THETA)
            density = LogDensity(subset, "nuts")
            if mode is None:
                mode = maximise(density, 2, thorough=False)[0]
            else:
                mode = climb(density, mode.vector, density.bounds(), len(subset.y), roughly=True)
            hyper, before = density.hyperparameters(mode.vector[None]), sites
            for _ in range(_SWEEPS):
                current = gp.with_pseudo_observations(sites.y, sites.variance)
                conditional = ConditionalGP(current, current.prior_coefficients, hyper)
                sites, tilted_sd = _sweep(conditional, likelihood, sites)
            moves = np.append(
                (sites.fitted - before.fitted) / tilted_sd,
                np.log(sites.dispersion / before.dispersion),
            )
            if np.sqrt(np.mean(moves**2)) < _SETTLED and abs(moves[-1]) < _SETTLED:
                break
    return sites


def _sweep(
    conditional: ConditionalGP, likelihood: RunLikelihood, sites: Sites
) -> tuple[Sites, np.ndarray]:
    """The next sites, and the tilted sds."""
    gp, ((mean,), variances) = conditional.gp, conditional.left_out()
    cavity = conditional.without_noise(variances)[0] + gp.jitter * conditional.hyper.sigma2[0]
    tilted = _Tilted(mean, cavity, likelihood, sites.dispersion)
    dispersion = tilted.dispersion(sites.dispersion)
    shift, variance_ratio, log_mass = tilted.moments(dispersion)

    # A likelihood that is not log-concave may ask for a precision of zero or less. The floor keeps
    # such a site within a few of its own sds of the cavity, and its mean is still matched.
    least = np.maximum(
        0.1 * np.minimum((shift / cavity) ** 2, 1 / cavity), (_VAGUEST * gp.y_scale) ** -2
    )
    precision = np.maximum((1 / variance_ratio - 1) / cavity, least)
    y = mean + shift * (1 + 1 / (precision * cavity))

    normal_y, normal_variance, is_normal = likelihood.approximation(dispersion)
    kept = (1 - _DAMPING) / np.where(is_normal, 1, sites.variance)
    variance = 1 / (_DAMPING * precision + kept)
    y = np.where(is_normal, normal_y, variance * (_DAMPING * precision * y + kept * sites.y))
    variance = np.where(is_normal, normal_variance, variance)
    log_normaliser = np.where(variance > 0, log_mass - normal_logpdf(y, mean, cavity + variance), 0)
    sd = np.sqrt(cavity * variance_ratio) + 1e-4 * gp.y_scale
    return Sites(y, variance, log_normaliser, mean + shift, dispersion), sd


class _Tilted:
    """By the trapezoid rule, on nodes that span the cavity, the likelihood and their product."""

    def __init__(
        self, mean: np.ndarray, cavity: np.ndarray, likelihood: RunLikelihood, dispersion: float
    ) -> None:
        self._mean, self._cavity, self._likelihood = mean, cavity, likelihood
        centre, variance, _ = likelihood.approximation(dispersion)
        variance = np.maximum(variance, 1e-14 * cavity)
        gain = cavity / (cavity + variance)
        spans = [
            np.sqrt(cavity) * _GRID,
            centre - mean + np.sqrt(variance) * _GRID,
            gain * (centre - mean) + np.sqrt(gain * variance) * _GRID,
        ]
        self._place(spans)
        shift, variance_ratio, _ = self.moments(dispersion)
        self._place([*spans, shift + np.sqrt(variance_ratio * cavity) * _GRID])

    def moments(self, dispersion: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean less the cavity's, the variance over the cavity's, and the log of the mass.

        The cavity's own moments come from the same nodes, so a flat likelihood moves nothing.
        """
        weights, log_mass = self._weights(dispersion)
        mean, variance = self._mean_and_variance(weights)
        cavity_mean, cavity_variance = self._mean_and_variance(np.exp(self._log_cavity))
        ratio = np.maximum(variance / cavity_variance, 1e-16)
        return mean - np.minimum(ratio, 1) * cavity_mean, ratio, log_mass

    def dispersion(self, current: float) -> float:
        """A step toward the value at which the Pearson residuals have a mean square of one."""
        least, most = self._likelihood.dispersion_limits
        if least == most:
            return current

        def excess(log_dispersion: float) -> float:
            dispersion = np.exp(log_dispersion)
            f, weights = self._mean + self._offsets, self._weights(dispersion)[0]
            return (self._likelihood.pearson(f, weights, dispersion) - self._likelihood.rows).sum()

        start = np.log(current)
        end = start + np.sign(excess(start)) * _DISPERSION_STEP
        with suppress(ValueError):  # The root lies further on.
            end = brentq(excess, start, end, xtol=0.01)
        return float(np.clip(np.exp(end), least, most))

    def _place(self, spans: list[np.ndarray]) -> None:
        self._offsets = np.sort(np.vstack(spans), axis=0)  # From the cavity's mean.
        widths = np.gradient(self._offsets, axis=0) + 1e-300
        log_cavity = np.log(widths) - self._offsets**2 / (2 * self._cavity)
        self._log_cavity = log_cavity - logsumexp(log_cavity, axis=0)

    def _weights(self, dispersion: float) -> tuple[np.ndarray, np.ndarray]:
        logs = self._log_cavity + self._likelihood.log_density(
            self._mean + self._offsets, dispersion
        )
        top = logs.max(axis=0)
        weights = np.exp(logs - top)
        total = weights.sum(axis=0)
        return weights / total, top + np.log(total)

    def _mean_and_variance(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = (weights * self._offsets).sum(axis=0)
        return mean, (weights * (self._offsets - mean) ** 2).sum(axis=0)
