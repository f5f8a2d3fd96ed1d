"""Straightening a skewed density, so that NUTS can take long steps.

A parameter that the data only bound from above has a cliff on one side and its wide prior on the
other. From a pilot sample, each coordinate gets a smooth increasing map from a standard normal to
its marginal distribution, and the normal scores are whitened. The density is transformed exactly,
so a poor fit costs only speed.
"""

import math

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtri
from scipy.stats import rankdata

from ..support.compiling import compiled
from .modes import Density, value_of

_JOINTS = np.array([-1.0, 0.0, 1.0, 2.0])  # The normal scores near which a map changes its slope.
_SHARPNESS = 2.5
_SKEWED = 3.0  # The ratio between the falls in log density on two sides of the mode.


def is_skewed(density: Density, axes: np.ndarray) -> bool:
    """For a whitened density with its mode at zero, along each of these directions (rows)."""
    top = density(0 * axes[0])[0]
    for axis in axes:
        low, high = sorted(top - density(side * axis / np.linalg.norm(axis))[0] for side in (-2, 2))
        if not high < _SKEWED * low:
            return True
    return False


class Bent:
    """The density of w, where ``z = inverse @ bend(root @ w)``.

    The maps bend the coordinates ``frame @ z``, in which the cliffs run along the axes.
    """

    def __init__(self, density: Density, frame: np.ndarray, pilot: np.ndarray) -> None:
        x = pilot @ frame.T
        scores = ndtri((rankdata(x, axis=0) - 0.5) / len(x))
        correlation = 0.98 * np.atleast_2d(np.corrcoef(scores.T)) + 0.02 * np.eye(x.shape[1])
        maps = np.array([_fit(u, column) for u, column in zip(scores.T, x.T)])
        self._density, self.frame = density, frame
        self._arrays = np.linalg.cholesky(correlation), maps, np.linalg.inv(frame)

    def __call__(self, w: np.ndarray) -> tuple[float, np.ndarray]:
        z, log_jacobian, slopes = _forward(w, *self._arrays)
        value, gradient = self._density(z)
        return value + log_jacobian, _backward(gradient, slopes, self._arrays[0], self._arrays[2])

    def value(self, w: np.ndarray) -> float:
        z, log_jacobian, _ = _forward(w, *self._arrays)
        return value_of(self._density)(z) + log_jacobian

    def unbend(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z, and the log of the Jacobian, for draws of shape (chains, draws, dimensions)."""
        z, log_jacobian, _ = zip(*(_forward(own, *self._arrays) for own in np.concatenate(w)))
        return np.reshape(z, w.shape), np.reshape(log_jacobian, w.shape[:2])


def _fit(u: np.ndarray, x: np.ndarray) -> np.ndarray:
    """An intercept, a slope, and its changes at the joints. The slope stays positive."""
    ramps = np.column_stack([u, np.logaddexp(0, _SHARPNESS * (u[:, None] - _JOINTS)) / _SHARPNESS])
    pieces = ramps - np.column_stack([ramps[:, 1:], 0 * u])
    least = 0.08 * x.std() + 1e-12
    slopes = least + nnls(pieces - pieces.mean(axis=0), x - x.mean() - least * u)[0]
    return np.array([np.mean(x - pieces @ slopes), *np.diff(slopes, prepend=0)])


@compiled
def _forward(
    w: np.ndarray, root: np.ndarray, maps: np.ndarray, inverse: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """z, the log of the Jacobian, and each map's first two derivatives."""
    z, slopes, log_jacobian = np.zeros(len(w)), np.empty((2, len(w))), 0.0
    for i in range(len(w)):
        u = 0.0
        for j in range(i + 1):
            u += root[i, j] * w[j]
        x, first, second = maps[i, 0] + maps[i, 1] * u, maps[i, 1], 0.0
        for k in range(len(_JOINTS)):
            past = _SHARPNESS * (u - _JOINTS[k])
            small = math.exp(-abs(past))
            share = (1 if past > 0 else small) / (1 + small)
            x += maps[i, k + 2] * (max(past, 0) + math.log1p(small)) / _SHARPNESS
            first += maps[i, k + 2] * share
            second += maps[i, k + 2] * _SHARPNESS * share * (1 - share)
        slopes[0, i], slopes[1, i] = first, second
        log_jacobian += math.log(first)
        for j in range(len(w)):
            z[j] += inverse[j, i] * x
    return z, log_jacobian, slopes


@compiled
def _backward(
    by_z: np.ndarray, slopes: np.ndarray, root: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    by_w = np.zeros(len(by_z))
    for i in range(len(by_z)):
        by_x = 0.0
        for j in range(len(by_z)):
            by_x += inverse[j, i] * by_z[j]
        by_u = by_x * slopes[0, i] + slopes[1, i] / slopes[0, i]
        for j in range(i + 1):
            by_w[j] += root[i, j] * by_u
    return by_w
