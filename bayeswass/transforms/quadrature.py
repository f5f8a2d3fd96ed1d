"""Gaussian quadrature over a standardised error."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

_NODES = 7
_LEAST_RESIDUALS = 60  # With fewer, the error is taken to be normal.
_WILDEST = 4.0


def are_enough(residuals: np.ndarray) -> bool:
    return len(np.unique(residuals.round(6))) >= _LEAST_RESIDUALS


def standardised(residuals: np.ndarray) -> np.ndarray:
    """To a mean of zero and a variance of one, with the wildest drawn in."""
    e = ((residuals - residuals.mean()) / residuals.std()).clip(-_WILDEST, _WILDEST)
    return (e - e.mean()) / e.std()


class Quadrature(NamedTuple):
    """Gauss's rule for a distribution of mean zero and variance one."""

    nodes: np.ndarray
    weights: np.ndarray

    @classmethod
    def normal(cls, size: int = _NODES) -> Quadrature:
        nodes, weights = hermegauss(size)
        return cls(nodes, weights / weights.sum())

    @classmethod
    def of(cls, residuals: np.ndarray) -> Quadrature:
        """For their empirical distribution, by Golub and Welsch's method."""
        if not are_enough(residuals):
            return cls.normal()
        e = standardised(residuals)
        polynomials = np.linalg.qr(np.vander(e, _NODES, increasing=True))[0]
        nodes, vectors = np.linalg.eigh(polynomials.T @ (e[:, None] * polynomials))
        return cls(nodes, vectors[0] ** 2)

    def moments(
        self, function: Callable[[np.ndarray], np.ndarray], mean: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of a function of variables with these means and variances."""
        values = function(mean + np.sqrt(variance) * self.nodes[:, None])
        centre = self.weights @ values
        return centre, np.sqrt(self.weights @ (values - centre) ** 2)


NORMAL = Quadrature.normal(21)
