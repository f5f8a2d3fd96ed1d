"""A distribution input that is still to be found: its quantiles at fixed probabilities."""

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..distributions.distribution import vertices
from .basis import KnotBasis
from .kind import Terms
from .waves import Smooth, WaveBasis

_LEAST_PANELS = 12


def _gauss(cuts: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on every piece between the cuts."""
    t, w = legendre.leggauss(order)
    half = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + half * (t + 1)).ravel(), (half * w).ravel()


def _hats(u: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The matrix that interpolates the quantiles at the grid to the levels u."""
    return np.array([np.interp(u, grid, e) for e in np.eye(len(grid))]).T


def _gram(grid: np.ndarray) -> np.ndarray:
    u, w = _gauss(grid, 2)
    return _hats(u, grid).T @ (w[:, None] * _hats(u, grid))


def closest_polylines(mus: Any, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each distribution's closest quantiles at these levels, and the squared W2 that they miss."""
    gram, nearest, rest = _gram(grid), [], []
    for mu in mus:
        u, w = _gauss(np.union1d(grid, vertices(mu)[0]), 2)
        at, values = _hats(u, grid), mu.ppf(u.clip(0, 1)) - mu.mean()
        closest = np.linalg.solve(gram, (w * values) @ at)
        nearest.append(closest + mu.mean())
        rest.append(w @ (values - at @ closest) ** 2)
    return np.array(nearest), np.array(rest)


class FreeQuantiles:
    """Distances and regressors as functions of the quantiles q. See `kind.Free`."""

    def __init__(
        self,
        training: np.ndarray,
        basis: KnotBasis | WaveBasis | None,
        smooth: Smooth | None,
        grid: np.ndarray,
    ) -> None:
        self._averages = None if basis is None else Averages(basis, grid)
        self._smooth = None if smooth is None else Averages(smooth, grid)
        self._features: Any = None if smooth is None else smooth.expect(training)
        self._sds = np.array([mu.std() for mu in training])
        self._gram = _gram(grid)
        self._nearest, self._rest = closest_polylines(training, grid)

    def terms(self, value: Any, library: Any = np) -> Terms:
        gap, squared, workings = value - self._nearest, [], {}
        if self._smooth is not None:
            shift = gap @ self._gram.sum(axis=0)
            features, workings["smooth"] = self._smooth(value, library)
            gap, apart = gap - shift[:, None], features - self._features
            centred = value - value @ self._gram.sum(axis=0)
            sd = (centred @ self._gram @ centred + np.float64(1e-300)) ** 0.5
            squared += [shift**2, (sd - self._sds) ** 2, (apart**2).sum(axis=1)]
            workings |= {"shift": shift, "apart": apart, "sd": sd, "centred": centred}
        squared.append(((gap @ self._gram) * gap).sum(axis=1) + self._rest)
        regressors = None
        if self._averages is not None:
            averages, workings["basis"] = self._averages(value, library)
            regressors = averages[:, None]
        return Terms([own[:, None] for own in squared], None, regressors, workings | {"gap": gap})

    def among(self, value: Any, library: Any = np) -> list[Any]:
        return [0.0] * (1 if self._smooth is None else 4)

    def gradient(self, value: np.ndarray, terms: Terms, by: Terms) -> np.ndarray:
        workings = terms.workings
        gradient = 2 * (by.squared[-1] @ workings["gap"]) @ self._gram
        if self._smooth is not None:
            gradient += 2 * (by.squared[0] @ workings["shift"]) * self._gram.sum(axis=0)
            by_sd = 2 * by.squared[1] @ (workings["sd"] - self._sds)
            gradient += by_sd / workings["sd"] * (workings["centred"] @ self._gram)
            gradient += self._smooth.gradient(
                workings["smooth"], 2 * by.squared[2] @ workings["apart"]
            )
        if self._averages is not None:
            gradient += self._averages.gradient(workings["basis"], by.regressors)
        return gradient


class Averages:
    """A basis's expectations under the quantiles q, from its Chebyshev series."""

    def __init__(self, basis: KnotBasis | WaveBasis | Smooth, grid: np.ndarray) -> None:
        self._warp = basis.warp
        self._line, self._series = basis.series()
        self._slopes = chebyshev.chebder(self._series)
        pieces = np.arange(len(grid))
        finer = np.linspace(0, pieces[-1], pieces[-1] * -(-_LEAST_PANELS // pieces[-1]) + 1)
        order = int(np.clip(len(self._series) // 2 + 1, 3, 8))
        u, self._weights = _gauss(np.interp(finer, pieces, grid), order)
        self._spread = _hats(u, grid)

    def __call__(self, q: Any, library: Any) -> tuple[Any, Any]:
        """The expectations, and what `gradient` needs."""
        warp, t = self._warp, q @ self._spread.T
        polynomials = self._polynomials(warp(t), library)
        values = (polynomials @ self._weights) @ self._series
        if self._line.any():
            mean = t.clip(*np.array(warp[:2])) @ self._weights
            values = values + (mean - np.float64(warp.centre)) * (self._line / warp.scale)
        return values, (t, polynomials)

    def gradient(self, workings: tuple[np.ndarray, np.ndarray], by: np.ndarray) -> np.ndarray:
        warp, (t, polynomials) = self._warp, workings
        slopes = ((self._slopes @ by) @ polynomials[:-1]) * warp.slope(t)
        slopes += (self._line @ by / warp.scale) * warp.inside(t)
        return (self._weights * slopes) @ self._spread

    def _polynomials(self, v: Any, library: Any) -> Any:
        """Chebyshev polynomials (rows) at the quadrature's nodes."""
        if len(self._series) > 4:
            angles = library.arccos(v.clip(*np.array([1e-15 - 1, 1 - 1e-15])))
            return library.cos(np.arange(len(self._series))[:, None] * angles)
        terms = [v**0, v, 2 * v * v - 1, (4 * v * v - 3) * v]
        return library.stack(terms[: len(self._series)])
