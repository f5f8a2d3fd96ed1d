"""A distribution input that is still to be found: its quantiles at fixed probabilities."""

import math
from types import ModuleType
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from ..distributions.distribution import Distributions, vertices
from ..support.aliases import Tensor
from ..support.compiling import compiled
from .basis import KnotBasis
from .chebyshev import ChebyshevBasis, SmoothFeatures
from .kind import InputTerms

_LEAST_PANELS = 12


def _gauss(cuts: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on every piece between the cuts."""
    t, w = legendre.leggauss(order)
    half = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + half * (t + 1)).ravel(), (half * w).ravel()


def interpolation_matrix(u: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The matrix that interpolates the quantiles at the grid to the levels u."""
    return np.array([np.interp(u, grid, e) for e in np.eye(len(grid))]).T


def _gram(grid: np.ndarray) -> np.ndarray:
    u, w = _gauss(grid, 2)
    return interpolation_matrix(u, grid).T @ (w[:, None] * interpolation_matrix(u, grid))


def closest_polylines(mus: Distributions, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each distribution's closest quantiles at these levels, and the squared W2 that they miss."""
    gram = _gram(grid)
    nearest, residuals = [], []
    for mu in mus:
        u, w = _gauss(np.union1d(grid, vertices(mu)[0]), 2)
        hats = interpolation_matrix(u, grid)
        values = mu.ppf(u.clip(0, 1)) - mu.mean()
        closest = np.linalg.solve(gram, (w * values) @ hats)
        nearest.append(closest + mu.mean())
        residuals.append(w @ (values - hats @ closest) ** 2)
    return np.array(nearest), np.array(residuals)


class FreeQuantiles:
    """Distances and regressors as functions of the quantiles q. See `kind.FreeInput`."""

    def __init__(
        self,
        training: np.ndarray,
        basis: KnotBasis | ChebyshevBasis | None,
        smooth: SmoothFeatures | None,
        grid: np.ndarray,
    ) -> None:
        self._averages = None if basis is None else BasisExpectations(basis, grid)
        self._smooth = None if smooth is None else BasisExpectations(smooth, grid)
        self._features: Any = None if smooth is None else smooth.expect(training)
        self._sds = np.array([mu.std() for mu in training])
        self._gram = _gram(grid)
        self._masses = self._gram.sum(axis=0)
        self._nearest, self._residuals = closest_polylines(training, grid)

    def terms(self, value: Tensor, library: ModuleType = np) -> InputTerms:
        gap = value - self._nearest
        squared = []
        workings = {}
        if self._smooth is not None:
            shift = gap @ self._masses
            features, workings["smooth"] = self._smooth(value, library)
            gap = gap - shift[:, None]
            smooth_gap = features - self._features
            centred = value - value @ self._masses
            sd = (centred @ self._gram @ centred + np.float64(1e-300)) ** 0.5
            squared += [shift**2, (sd - self._sds) ** 2, (smooth_gap**2).sum(axis=1)]
            workings |= {"shift": shift, "smooth_gap": smooth_gap, "sd": sd, "centred": centred}
        squared.append(((gap @ self._gram) * gap).sum(axis=1) + self._residuals)
        regressors = None
        if self._averages is not None:
            averages, workings["basis"] = self._averages(value, library)
            regressors = averages[:, None]
        return InputTerms(
            [feature[:, None] for feature in squared], None, regressors, workings | {"gap": gap}
        )

    def among(self, value: Tensor, library: ModuleType = np) -> list[Tensor]:
        return [0.0] * (1 if self._smooth is None else 4)

    def gradient(self, value: np.ndarray, terms: InputTerms, by: InputTerms) -> np.ndarray:
        workings = terms.workings
        gradient = 2 * (by.squared[-1] @ workings["gap"]) @ self._gram
        if self._smooth is not None:
            gradient += 2 * (by.squared[0] @ workings["shift"]) * self._masses
            by_sd = 2 * by.squared[1] @ (workings["sd"] - self._sds)
            gradient += by_sd / workings["sd"] * (workings["centred"] @ self._gram)
            gradient += workings["smooth"] @ (2 * by.squared[2] @ workings["smooth_gap"])
        if self._averages is not None:
            gradient += workings["basis"] @ by.regressors
        return gradient


class BasisExpectations:
    """A basis's expectations under the quantiles q, from its Chebyshev series."""

    def __init__(
        self, basis: KnotBasis | ChebyshevBasis | SmoothFeatures, grid: np.ndarray
    ) -> None:
        self._warp = basis.warp
        self._line, self._series = basis.series()
        self._series = np.ascontiguousarray(self._series)
        self._numbers = basis.warp.numbers()
        pieces = np.arange(len(grid))
        panels_per_piece = math.ceil(_LEAST_PANELS / pieces[-1])
        finer = np.linspace(0, pieces[-1], pieces[-1] * panels_per_piece + 1)
        order = int(np.clip(len(self._series) // 2 + 1, 3, 8))
        u, self._weights = _gauss(np.interp(finer, pieces, grid), order)
        self._interpolation = np.ascontiguousarray(interpolation_matrix(u, grid))

    def __call__(self, q: Tensor, library: ModuleType) -> tuple[Tensor, Tensor]:
        """The expectations, and for an array their derivatives in q (a row for each quantile)."""
        warp = self._warp
        if library is np:
            return _averages(
                q, self._interpolation, self._weights, self._numbers, self._line, self._series
            )
        t = q @ self._interpolation.T
        angles = library.arccos(warp(t).clip(np.float64(1e-15 - 1), np.float64(1 - 1e-15)))
        polynomials = library.cos(np.arange(len(self._series))[:, None] * angles)
        mean = t.clip(np.float64(warp.low), np.float64(warp.high)) @ self._weights - np.float64(
            warp.centre
        )
        return (polynomials @ self._weights) @ self._series + mean * (self._line / warp.scale), None


@compiled
def _averages(
    q: np.ndarray,
    interpolation: np.ndarray,
    weights: np.ndarray,
    warp: np.ndarray,
    line: np.ndarray,
    series: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """`BasisExpectations.__call__`, by the recurrences for Chebyshev polynomials and slopes."""
    low, high, centre, scale, saturation, first, last = warp
    sums = np.zeros(len(series))  # In place of T_0, z.
    slopes = np.zeros((len(q), len(series)))
    by_t = np.empty(len(series))
    t = np.dot(interpolation, q)
    for node, weight in enumerate(weights):
        z = (min(max(t[node], low), high) - centre) / scale
        root = math.sqrt(1 + saturation * z * z)
        v = (2 * z / root - (first + last)) / (last - first)
        clip_slope = 1.0 if low < t[node] < high else 0.0
        by_t[0] = weight * clip_slope / scale
        sums[0] += weight * z
        previous, current = 1.0, v
        previous_slope, slope = 0.0, 1.0
        for j in range(1, len(series)):
            sums[j] += weight * current
            by_t[j] = slope * by_t[0] * 2 / (last - first) / root**3
            previous_slope, slope = slope, 2 * current + 2 * v * slope - previous_slope
            previous, current = current, 2 * v * current - previous
        for i in range(len(q)):
            if interpolation[node, i] != 0:
                for j in range(len(series)):
                    slopes[i, j] += interpolation[node, i] * by_t[j]
    table = series.copy()
    for k in range(len(line)):
        table[0, k] = line[k]
    values = np.dot(sums, table)
    for k in range(len(line)):
        values[k] += series[0, k]
    return values, np.dot(slopes, table)
