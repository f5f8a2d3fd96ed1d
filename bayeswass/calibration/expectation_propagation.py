"""Field observations that are counts, shares, or yes or no.

Their errors are not normal, but the surrogate's error on the latent scale is. It is integrated out
by expectation propagation, which puts a normal *working response* in each
observation's place. The likelihood of a zero is nearly a step, so Laplace's method would not do.
At convergence the gradient of the result may hold the working responses fixed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .factor_normal import FactorNormal, Moments

_MOST_STEPS, _UNDAMPED_STEPS, _TOLERANCE = 40, 4, 3e-3  # That is in posterior sds.
_NODES = np.linspace(-8, 8, 257)  # Fine enough for the edge of a step.
_POWERS = _NODES ** np.arange(3)[:, None]
_LEAST_SD = 1e-3  # Of a cavity, in scales of the latent response.
_REACH = 100  # How far from its cavity a working response may lie, in those or the cavity's sds.


class WorkingResponses(NamedTuple):
    normal: FactorNormal
    y: np.ndarray
    log_correction: float  # From their normal log density to the observations'.


class _Normal(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray


def working_responses(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    columns: list[int],
    scales: np.ndarray,
    y: np.ndarray,
    moments: Moments,
) -> WorkingResponses:
    """These columns have this likelihood of their latent values; the rest of y is normal."""
    y, present = y.copy(), np.isfinite(moments.variances[:, columns])

    def normal_of(means: np.ndarray, variances: np.ndarray) -> _Normal:
        least = (_LEAST_SD * scales) ** 2
        return _Normal(np.where(present, means, 0), np.sqrt(np.fmax(variances * present, least)))

    marginal = np.where(present, moments.marginal_variances()[:, columns], 0)
    cavity = tilted = normal_of(moments.mean[:, columns], marginal)
    grid = _Grid(lambda f: np.where(present, log_likelihood(f), 0), cavity)
    precision = shift = np.zeros(present.shape)
    for step in range(_MOST_STEPS):
        before = tilted
        tilted, log_mass = grid.tilted(cavity)
        change = np.hypot(tilted.mean - before.mean, tilted.sd - before.sd) / tilted.sd
        if step == _MOST_STEPS - 1 or (step and not change.max() > _TOLERANCE):
            break
        score = (tilted.mean - cavity.mean) / cavity.sd**2
        # A likelihood that is not log-concave can ask for a negative precision.
        span = np.maximum(scales, cavity.sd)
        least = (np.abs(score) + 1e-6 / span) / (_REACH * span)
        wanted = np.maximum(tilted.sd**-2 - cavity.sd**-2, least)
        damping = 0.0 if step < _UNDAMPED_STEPS else 0.5
        precision = damping * precision + (1 - damping) * wanted
        shift = damping * shift + (1 - damping) * (wanted * tilted.mean + score)
        y[:, columns], variances = shift / precision, moments.variances.copy()
        variances[:, columns] += 1 / precision
        normal = FactorNormal(moments._replace(variances=variances))
        if (by := normal.log_density(y, with_gradient=True)[1]) is None:
            return WorkingResponses(normal, y, -np.inf)
        # Each cavity is the prediction of one working response from the others, less its noise.
        total = 1 / np.where(present, (by.mean**2 - 2 * by.variances)[:, columns], 1)
        cavity = normal_of(y[:, columns] - by.mean[:, columns] * total, total - 1 / precision)
    total = cavity.sd**2 + 1 / precision
    correction = log_mass + ((y[:, columns] - cavity.mean) ** 2 / total + np.log(total)) / 2
    return WorkingResponses(normal, y, float(correction[present].sum()))


class _Grid:
    """The likelihood at nodes, which move only when the cavity times it no longer suits them."""

    def __init__(self, log_likelihood: Callable[[np.ndarray], np.ndarray], window: _Normal) -> None:
        self._log_likelihood = log_likelihood
        self._place(window)

    def tilted(self, cavity: _Normal) -> tuple[_Normal, np.ndarray]:
        """The moments and the log mass of that product."""
        for _ in range(_MOST_STEPS):
            window = self._window
            offset, scale = (window.mean - cavity.mean) / cavity.sd, window.sd / cavity.sd
            logs = self._logs - (offset + scale * _NODES[:, None, None]) ** 2 / 2
            top = logs.max(axis=0)
            mass, first, second = np.einsum("kn,nij->kij", _POWERS, np.exp(logs - top))
            shift = first / mass
            ratio = np.sqrt((second / mass - shift**2).clip(0))
            growth = np.where(np.abs(shift) > 6, 3, ratio.clip(0.2))
            found = _Normal(window.mean + shift * window.sd, growth * window.sd)
            if not ((np.abs(shift) > 2) | (ratio < 0.4) | (ratio > 1.3)).any():
                break
            self._place(found)
        return found, top + np.log(mass * scale * (_NODES[1] - _NODES[0]) / np.sqrt(2 * np.pi))

    def _place(self, window: _Normal) -> None:
        self._window = window
        self._logs = self._log_likelihood(window.mean + window.sd * _NODES[:, None, None])
