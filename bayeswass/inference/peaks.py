"""Sampling a density whose modes lie too far apart for NUTS to cross between them.

Each mode k has a centre m and a root R of its inverse curvature, and so a map ``x = m + R z``.
Responsibilities r, which add up to one at every x, split the density p among the modes. The maps
then lay all the pieces on top of one another:

    q(z) = sum over k of |det R| r(x) p(x), each term at its own x.

That has one hill, whatever the modes' places and widths. A draw of z from q, mapped by a mode
chosen in proportion to its term, is an exact draw from p. This is the Warp-U transformation of
Wang, Jones and Meng (2022).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..support.compiling import compiled
from .modes import Density, laplace, value_of

_MOST_PEAKS = 6
_LEAST_SHARE = 0.005  # Of the mass, by Laplace's approximation.
_SAME = 1.0  # Modes this many standard deviations apart are one.
# NUTS crosses a valley this narrow, in sd, and this deep in log density.
_NEAR, _SHALLOW = 4.0, 1.0
_DF = 8  # Responsibilities are those of t distributions, which change hands gently.


class Peak(NamedTuple):
    centre: np.ndarray
    root: np.ndarray
    height: float

    @property
    def log_mass(self) -> float:
        return self.height + float(np.linalg.slogdet(self.root)[1])

    def distance(self, x: np.ndarray) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.root, x - self.centre)))


def separate(density: Density, modes: list[np.ndarray], *, widest: float) -> list[Peak]:
    """The distinct modes that hold a share of the mass, heaviest first."""
    peaks: list[Peak] = []
    for height, mode in sorted(((density(x)[0], x) for x in modes), key=lambda pair: -pair[0]):
        if np.isfinite(height) and all(peak.distance(mode) > _SAME for peak in peaks):
            found = Peak(mode, laplace(density, mode, widest=widest), height)
            if all(_divided(density, found, peak) for peak in peaks):
                peaks.append(found)
    shares = softmax([peak.log_mass for peak in peaks])
    return [peaks[k] for k in np.argsort(-shares, kind="stable") if shares[k] > _LEAST_SHARE]


def _divided(density: Density, lower: Peak, higher: Peak) -> bool:
    if max(lower.distance(higher.centre), higher.distance(lower.centre)) > _NEAR:
        return True
    path = np.linspace(lower.centre, higher.centre, 9)[1:-1]
    return min(density(x)[0] for x in path) < lower.height - _SHALLOW


class Stack:
    """The density q of the module's formula. With one mode it is p in whitened coordinates."""

    def __init__(self, density: Density, peaks: list[Peak]) -> None:
        self._density, self._peaks = density, peaks
        peaks = peaks[:_MOST_PEAKS]
        self._centres = np.array([peak.centre for peak in peaks])
        self._roots = np.array(
            [peaks[0].root, *(_aligned(p.root, peaks[0].root) for p in peaks[1:])]
        )
        log_volumes = np.linalg.slogdet(self._roots)[1] - np.linalg.slogdet(peaks[0].root)[1]
        heights = np.array([peak.height for peak in peaks])
        self._shapes = self._centres, np.linalg.inv(self._roots), heights, log_volumes

    def __len__(self) -> int:
        return len(self._centres)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        if len(self) == 1:
            root = self._roots[0]
            value, gradient = self._density(self._centres[0] + root.dot(z))
            return (value, gradient.dot(root)) if value > -np.inf else (value, 0 * z)
        points = self._centres + self._roots @ z
        values, gradients = map(np.array, zip(*map(self._density, points)))
        gradients[~np.isfinite(values)] = 0
        shares, pulls = _shares(points, *self._shapes)
        terms, gradients = values + shares, gradients + pulls
        top = terms.max()
        if not top > -np.inf:
            return -np.inf, 0 * z
        weights = np.exp(terms - top)
        total = weights.sum()
        return top + np.log(total), np.einsum(
            "k,ki,kij->j", weights / total, gradients, self._roots
        )

    def value(self, z: np.ndarray) -> float:
        if len(self) == 1:
            return value_of(self._density)(self.point(z))
        return float(np.logaddexp.reduce(self._values(z)[2]))

    @property
    def frame(self) -> np.ndarray:
        """The first mode's root."""
        return self._roots[0]

    def point(self, z: np.ndarray) -> np.ndarray:
        """By the first mode's map."""
        return self._centres[0] + self._roots[0].dot(z)

    def unstack(self, z: np.ndarray, uniform: float) -> tuple[np.ndarray, float, int]:
        """The draw from p that z stands for, its log density, and its mode."""
        points, values, terms = self._values(z)
        k = min(int(np.searchsorted(softmax(terms).cumsum(), uniform)), len(self) - 1)
        return points[k], values[k], k

    def unvisited(self, points: np.ndarray) -> float:
        """The share of the mass, by Laplace's approximation, in modes that no draw came near."""
        shares, radius = softmax([peak.log_mass for peak in self._peaks]), points.shape[1] ** 0.5
        nearest = [
            np.linalg.norm(np.linalg.solve(peak.root, (points - peak.centre).T), axis=0).min()
            for peak in self._peaks
        ]
        return float(shares[np.array(nearest) > 2 * radius + 2].sum()) if len(shares) > 1 else 0.0

    def _values(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By mode: the point x, log p there, and the log of the term."""
        points = self._centres + self._roots @ z
        values = np.array([*map(value_of(self._density), points)])
        return points, values, values + _shares(points, *self._shapes)[0]


@compiled
def _shares(
    points: np.ndarray,
    centres: np.ndarray,
    inverses: np.ndarray,
    heights: np.ndarray,
    log_volumes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The log of each mode's volume times its claim on its own point, and the gradient there."""
    count, size = points.shape
    logs, gradients, power = log_volumes.copy(), np.zeros((count, size)), _DF + size
    claims, pulls = np.empty(count), np.empty((count, size))
    for k in range(count):
        for j in range(count):
            scores = np.dot(inverses[j], points[k] - centres[j])
            span = _DF + np.dot(scores, scores)
            claims[j] = heights[j] - power / 2 * math.log(span)
            pull = np.dot(scores, inverses[j])
            for i in range(size):
                pulls[j, i] = pull[i] * power / span
        top, total = max(claims), 0.0
        for j in range(count):
            total += math.exp(claims[j] - top)
        logs[k] += claims[k] - top - math.log(total)
        for j in range(count):
            weight = math.exp(claims[j] - top) / total - (j == k)
            for i in range(size):
                gradients[k, i] += weight * pulls[j, i]
    return logs, gradients


def _aligned(root: np.ndarray, like: np.ndarray) -> np.ndarray:
    """The root of the same covariance that is turned least from ``like``."""
    left, _, right = np.linalg.svd(np.linalg.solve(like, root))
    return root @ right.T @ left.T
