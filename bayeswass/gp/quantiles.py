"""A distribution input that is still to be found: its quantiles at fixed probabilities."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..distributions.distribution import vertices
from .problem import Problem

_DEGREE = 40


def _gauss(cuts: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    t, w = legendre.leggauss(order)
    half = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + half * (t + 1)).ravel(), (half * w).ravel()


class QuantileInput:
    """Distances and regressors as smooth functions of the quantiles q, in NumPy or PyTensor.

    The distances are exact. So are the regressors of the Lagrange basis; those of any other are
    a Chebyshev series on ``span``.
    """

    def __init__(
        self, problem: Problem, name: Hashable, probabilities: np.ndarray, span: tuple[float, float]
    ) -> None:
        def hats(u: np.ndarray) -> np.ndarray:
            return np.array([np.interp(u, probabilities, e) for e in np.eye(len(probabilities))]).T

        u, w = _gauss(probabilities, 2)
        self._gram = hats(u).T @ (w[:, None] * hats(u))
        nearest, rest = [], []  # Each training run's closest such polyline, and what that misses.
        for mu in problem.runs.distributions[name]:
            u, w = _gauss(np.union1d(probabilities, vertices(mu)[0]), 2)
            at, values = hats(u), mu.ppf(u.clip(0, 1)) - span[0]
            nearest.append(np.linalg.solve(self._gram, (w * values) @ at))
            rest.append(w @ (values - at @ nearest[-1]) ** 2)
        self._nearest, self._rest = np.array(nearest) + span[0], np.array(rest)

        basis = problem.regressors.bases.get(name)
        self.rows = problem.regressors.slices.get(name, slice(0))
        self._exact = basis is None or (basis.kind == "lagrange" and basis.h is None)
        degree = _DEGREE if not self._exact else max(basis.size - 1, 1) if basis else 1
        self._middle, self._radius = np.mean(span), np.float64(span[1] - span[0]) / 2 or 1.0
        nodes = chebyshev.chebpts1(degree + 1)
        heights = basis(self._middle + self._radius * nodes) if basis else np.zeros((2, 0))
        self._series = np.linalg.solve(chebyshev.chebvander(nodes, degree), heights)
        self._slopes = chebyshev.chebder(self._series) / self._radius
        u, self._weights = _gauss(probabilities, min(degree // 2 + 1, 8))
        self._spread = hats(u)

    def squared(self, q: Any) -> Any:
        """Squared W2 to each training run."""
        gap = q - self._nearest
        return ((gap @ self._gram) * gap).sum(axis=1) + self._rest

    def polynomials(self, q: Any, library: Any = np) -> Any:
        """Chebyshev polynomials (rows) at the quadrature's nodes."""
        t = (q @ self._spread.T - self._middle) / self._radius
        if not self._exact:
            angles = library.arccos(t.clip(1e-12 - 1, 1 - 1e-12))
            return library.cos(np.arange(len(self._series))[:, None] * angles)
        terms, twice = [t**0, t], 2 * t
        while len(terms) < len(self._series):
            terms.append(twice * terms[-1] - terms[-2])
        return library.stack(terms)

    def regressors(self, polynomials: Any) -> Any:
        """This input's row of J, from its `polynomials`."""
        return (polynomials @ self._weights) @ self._series

    def gradient(
        self, q: np.ndarray, polynomials: np.ndarray, by_squared: np.ndarray, by_row: np.ndarray
    ) -> np.ndarray:
        """The gradient in q of a function with these gradients in `squared` and `regressors`."""
        heights = (self._slopes @ by_row) @ polynomials[:-1]
        by_distance = 2 * (by_squared @ (q - self._nearest)) @ self._gram
        return by_distance + (self._weights * heights) @ self._spread
