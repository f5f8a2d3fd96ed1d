"""The normal distribution of m observations of q outputs that share a few factors.

``y[i] = loadings[i] @ u[i] + e[i]``. Each of the P factors in u has its own covariance between the
observations, and e is independent. Of a long curve, only the projection on the loadings needs a
dense covariance, as in Higdon, Gattiker, Williams and Rightley (2008), so the cost hardly grows
with q.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..kriging import algebra, lapack
from ..support.compiling import compiled

_SPARE_OUTPUTS = 8  # With no more than this beyond the factors, the projection does not pay.


class Moments(NamedTuple):
    """Also the gradient of a log density in each of them."""

    mean: np.ndarray  # (m, q)
    loadings: np.ndarray  # (m, q, P)
    covariances: np.ndarray  # (m, m, P)
    variances: np.ndarray  # (m, q), of e. Infinite where nothing was observed.

    def marginal_variances(self) -> np.ndarray:
        return np.einsum("ijk,iik->ij", self.loadings**2, self.covariances) + self.variances

    def with_factors(self, loadings: np.ndarray, covariances: np.ndarray) -> "Moments":
        """With more of them, after its own. The loadings may be the same for every observation."""
        loadings = np.broadcast_to(loadings, (*self.mean.shape, loadings.shape[-1]))
        return self._replace(
            loadings=np.concatenate([self.loadings, loadings], axis=2),
            covariances=np.concatenate([self.covariances, covariances], axis=2),
        )


def dense_size(outputs: int, factors: int) -> int:
    """The rows of the dense covariance for each observation."""
    return factors if outputs > factors + _SPARE_OUTPUTS else outputs


class FactorNormal:
    def __init__(self, moments: Moments) -> None:
        self.moments, self._weights = moments, moments.variances**-0.5
        self._basis, self._reduced = None, moments.loadings * self._weights[..., None]
        if dense_size(*self._reduced.shape[1:]) < self._reduced.shape[1]:
            self._basis, self._reduced = np.linalg.qr(self._reduced)
        self._arrays = (
            np.ascontiguousarray(self._reduced),
            np.ascontiguousarray(moments.covariances),
        )

    def log_density(self, y: np.ndarray, *, with_gradient: bool) -> tuple[float, Moments | None]:
        """But for a constant."""
        weights, basis = self._weights, self._basis
        inside, outside = self._split(y - self.moments.mean)
        value, solved, by_loadings, by_covariances, inverse = _log_density(
            inside, *self._arrays, with_gradient
        )
        value += np.log(weights[weights > 0]).sum()
        if basis is not None:
            value -= (outside**2).sum() / 2
        if value == -np.inf or not with_gradient:
            return value, None
        if basis is None:
            precisions = inverse.diagonal(axis1=1, axis2=2)
        else:
            by_factor = np.einsum("ia,iak->ik", solved, self._reduced)
            factors = np.einsum("ijk,jk->ik", self.moments.covariances, by_factor)
            by_loadings = basis @ by_loadings + outside[..., None] * factors[:, None]
            precisions = 1 + ((basis @ inverse - basis) * basis).sum(axis=2)
            solved = outside + np.einsum("ija,ia->ij", basis, solved)
        by_variances = weights**2 * (solved**2 - precisions) / 2
        by_loadings *= weights[..., None]
        return value, Moments(weights * solved, by_loadings, by_covariances, by_variances)

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        """The inverse of the covariance, times these."""
        inside, outside = self._split(residuals)
        value, solved = _log_density(inside, *self._arrays, False)[:2]
        if value == -np.inf:
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        if self._basis is not None:
            solved = outside + np.einsum("ija,ia->ij", self._basis, solved)
        return self._weights * solved

    def krige(self, y: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factors' means (n, P) at n new points, and the fall in their covariances (n, P, P).

        ``cross`` (m, n, P) has each factor's covariance between the observations and those points.
        """
        with_data = np.einsum("iak,ink->iank", self._reduced, cross).reshape(-1, *cross.shape[1:])
        factor = cho_factor(_covariance(*self._arrays), check_finite=False)
        gains = cho_solve(factor, with_data.reshape(len(with_data), -1), check_finite=False)
        gains, inside = gains.reshape(with_data.shape), self._split(y - self.moments.mean)[0]
        explained = gains.transpose(1, 2, 0) @ with_data.transpose(1, 0, 2)
        return np.tensordot(inside.ravel(), gains, 1), explained

    def _split(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whitened residuals' coordinates in the span of the loadings, and their remainder."""
        whitened = residuals * self._weights
        if self._basis is None:
            return np.ascontiguousarray(whitened), whitened[:, :0]
        inside = np.einsum("ija,ij->ia", self._basis, whitened)
        return inside, whitened - np.einsum("ija,ia->ij", self._basis, inside)


@compiled
def _covariance(loadings: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Its upper triangle, for whitened loadings."""
    m, p, factors = loadings.shape
    covariance, scaled = np.eye(m * p), np.empty(factors)
    for i in range(m):
        for a in range(p):
            for j in range(i, m):
                for k in range(factors):
                    scaled[k] = loadings[i, a, k] * covariances[i, j, k]
                for b in range(p):
                    total = 0.0
                    for k in range(factors):
                        total += scaled[k] * loadings[j, b, k]
                    covariance[i * p + a, j * p + b] += total
    return covariance


@compiled
def _log_density(
    residuals: np.ndarray, loadings: np.ndarray, covariances: np.ndarray, with_gradient: bool
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The value, the solved residuals, two gradients, and the inverse's diagonal blocks."""
    m, p, factors = loadings.shape
    work, solved = _covariance(loadings, covariances), residuals.copy().reshape((1, m * p))
    by_loadings, by_covariances = np.zeros(loadings.shape), np.zeros(covariances.shape)
    inverse, alpha = np.empty((m, p, p)), solved.reshape((m, p))
    if not lapack.cholesky(work, m * p):
        return -np.inf, alpha, by_loadings, by_covariances, inverse
    lapack.solve_rows(work, solved)
    value = -algebra.dot(solved[0], solved[0]) / 2
    for i in range(m * p):
        value -= math.log(work[i, i])
    lapack.solve_rows_transposed(work, solved)
    if not with_gradient:
        return value, alpha, by_loadings, by_covariances, inverse

    lapack.invert_less(work, solved)  # Minus twice the gradient in the covariance.
    for i in range(m * p):
        for j in range(i):
            work[i, j] = work[j, i]
    pulled = np.empty(factors)
    for i in range(m):
        for a in range(p):
            for j in range(m):
                for k in range(factors):
                    pulled[k] = 0.0
                for b in range(p):
                    entry = work[i * p + a, j * p + b]
                    for k in range(factors):
                        pulled[k] -= entry * loadings[j, b, k]
                for k in range(factors):
                    by_loadings[i, a, k] += covariances[i, j, k] * pulled[k]
                    by_covariances[i, j, k] += loadings[i, a, k] * pulled[k] / 2
            for b in range(p):
                inverse[i, a, b] = work[i * p + a, i * p + b] + alpha[i, a] * alpha[i, b]
    return value, alpha, by_loadings, by_covariances, inverse
