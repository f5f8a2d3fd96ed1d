"""A distribution input that is still to be found: its quantiles at fixed probabilities."""

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..distributions.distribution import vertices
from .basis import KnotBasis
from .kind import Terms

_DEGREE = 40


def _gauss(cuts: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on every piece between the cuts."""
    t, w = legendre.leggauss(order)
    half = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + half * (t + 1)).ravel(), (half * w).ravel()


class FreeQuantiles:
    """Distances and regressors as smooth functions of the quantiles q. See `kind.Free`.

    The distances are exact. So are the regressors of the Lagrange basis; those of any other are
    a Chebyshev series on ``span``.
    """

    def __init__(
        self,
        training: np.ndarray,
        basis: KnotBasis | None,
        grid: np.ndarray,
        span: tuple[float, float],
    ) -> None:
        def hats(u: np.ndarray) -> np.ndarray:
            return np.array([np.interp(u, grid, e) for e in np.eye(len(grid))]).T

        u, w = _gauss(grid, 2)
        self._gram = hats(u).T @ (w[:, None] * hats(u))
        nearest, rest = [], []  # Each training run's closest such polyline, and what that misses.
        for mu in training:
            u, w = _gauss(np.union1d(grid, vertices(mu)[0]), 2)
            at, values = hats(u), mu.ppf(u.clip(0, 1)) - span[0]
            nearest.append(np.linalg.solve(self._gram, (w * values) @ at))
            rest.append(w @ (values - at @ nearest[-1]) ** 2)
        self._nearest, self._rest = np.array(nearest) + span[0], np.array(rest)

        self._exact = basis is None or basis.is_polynomial
        degree = _DEGREE if not self._exact else max(basis.size - 1, 1) if basis else 1
        self._middle, self._radius = np.mean(span), np.float64(span[1] - span[0]) / 2 or 1.0
        nodes = chebyshev.chebpts1(degree + 1)
        heights = basis(self._middle + self._radius * nodes) if basis else np.zeros((2, 0))
        self._series = np.linalg.solve(chebyshev.chebvander(nodes, degree), heights)
        self._slopes = chebyshev.chebder(self._series) / self._radius
        u, self._weights = _gauss(grid, min(degree // 2 + 1, 8))
        self._spread = hats(u)

    def terms(self, value: Any, library: Any = np) -> Terms:
        gap = value - self._nearest
        squared = ((gap @ self._gram) * gap).sum(axis=1) + self._rest
        polynomials = self._polynomials(value, library)
        regressors = (polynomials @ self._weights) @ self._series
        return Terms([squared[:, None]], regressors=regressors[:, None], workings=polynomials)

    def among(self, value: Any) -> list[Any]:
        return [0.0]

    def gradient(self, value: np.ndarray, terms: Terms, by: Terms) -> np.ndarray:
        heights = (self._slopes @ by.regressors) @ terms.workings[:-1]
        by_distance = 2 * (by.squared[0] @ (value - self._nearest)) @ self._gram
        return by_distance + (self._weights * heights) @ self._spread

    def _polynomials(self, q: Any, library: Any) -> Any:
        """Chebyshev polynomials (rows) at the quadrature's nodes."""
        t = (q @ self._spread.T - self._middle) / self._radius
        if not self._exact:
            angles = library.arccos(t.clip(1e-12 - 1, 1 - 1e-12))
            return library.cos(np.arange(len(self._series))[:, None] * angles)
        terms, twice = [t**0, t], 2 * t
        while len(terms) < len(self._series):
            terms.append(twice * terms[-1] - terms[-2])
        return library.stack(terms)
