"""The one log density, with its gradient, behind the MLE, the MAP and NUTS.

In the notation of `algebra`, and with the coefficients z at their best values, it is

    -(n log sigma2 + log det C + Q^2 / sigma2) / 2 + log prior,

plus ``(k log sigma2 - log det T'T) / 2`` if they are integrated out.

Its *natural* coordinates are the logs of theta, sigma2 and, if estimated, the noise sd. In
*shifted* coordinates the last two give way to ``log sigma2 - log(Q^2 / n)`` and
``log(noise^2 / sigma2)``. That change has a constant Jacobian, and straightens the ridge between
sigma2 and theta. The shift's Q^2 weighs the coefficients' prior at a fixed sigma2, the *reference*;
zero stands for no shift.
"""

import math

import numpy as np

from ..support.compiling import compiled
from . import lapack
from .algebra import Data, assign, dot, factorise, regress


@compiled
def log_density(
    point: np.ndarray, data: Data, priors: np.ndarray, reference: float, integrate: bool
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log density up to a constant, and its gradients in ``point`` and in y.

    It is minus infinity where it cannot be computed. ``priors`` is as in `_log_prior`.
    """
    scale = len(data.pairs)  # The place of log sigma2, which log noise follows.
    shifted, noisy = reference > 0, len(point) > scale + 1
    theta, nugget, known = _kernel_parameters(point, data, shifted)
    slope = np.empty(data.pairs.shape[1])
    success, factor, white = factorise(data, theta, nugget, known, slope)
    if not success:
        return -np.inf, np.zeros(len(point)), np.zeros(len(data.y))

    logs, shift = _unshift(point, data, white, reference)
    value, by_log_sigma2, rows = _log_likelihood(data, factor, white, logs[scale], integrate)
    log_prior, gradient = _log_prior(logs, priors)
    value += log_prior
    gradient[scale] += by_log_sigma2
    if shifted and noisy:  # log noise is the mean of the two shifted scales.
        gradient[scale + 1] /= 2
        gradient[scale] += gradient[scale + 1]

    by_diagonal, by_y = _through_covariance(factor, rows, shift, gradient[scale], slope)
    for j in range(scale):
        gradient[j] -= theta[j] * dot(slope, data.pairs[j])
    by_log_nugget = 0.0
    for i in range(len(by_y)):
        by_log_nugget += nugget * by_diagonal[i]
        by_y[i] -= rows[-1, i] * math.exp(-logs[scale] / 2)
    if not shifted:
        gradient[scale] -= by_log_nugget + known * dot(by_diagonal, data.se2)
    if noisy:
        gradient[scale + 1] += by_log_nugget if shifted else 2 * by_log_nugget
    finite = math.isfinite(value + dot(gradient, gradient))
    return value if finite else -np.inf, gradient, by_y


@compiled
def natural(point: np.ndarray, data: Data, reference: float) -> np.ndarray:
    """The natural coordinates of a shifted point."""
    theta, nugget, known = _kernel_parameters(point, data, shifted=reference > 0)
    white = factorise(data, theta, nugget, known, np.empty(0))[2]
    return _unshift(point, data, white, reference)[0]


@compiled
def _kernel_parameters(
    point: np.ndarray, data: Data, shifted: bool
) -> tuple[np.ndarray, float, float]:
    """Theta, ``noise^2 / sigma2``, and the factor ``1 / sigma2`` on known noise variances."""
    scale = len(data.pairs)
    theta = np.empty(scale)
    for j in range(scale):
        theta[j] = math.exp(point[j])
    nugget = 0.0
    if len(point) > scale + 1:
        nugget = math.exp(point[scale + 1] if shifted else 2 * point[scale + 1] - point[scale])
    return theta, nugget, 0.0 if shifted else math.exp(-point[scale])


@compiled
def _unshift(
    point: np.ndarray, data: Data, white: np.ndarray, reference: float
) -> tuple[np.ndarray, np.ndarray]:
    """The natural coordinates, and as one row the whitened residual of the shift over its Q."""
    scale, n = len(data.pairs), len(data.y)
    logs, shift = point.copy(), np.zeros((1, n))
    if reference > 0:
        residual = regress(white, data.precision, reference)[0][-1]
        q2 = dot(residual, residual) + data.floor
        assign(shift[0], 1 / math.sqrt(q2), residual)
        logs[scale] += math.log(q2 / n)
        if len(point) > scale + 1:
            logs[scale + 1] = (point[scale + 1] + logs[scale]) / 2
    return logs, shift


@compiled
def _log_likelihood(
    data: Data, factor: np.ndarray, white: np.ndarray, log_sigma2: float, integrate: bool
) -> tuple[float, float, np.ndarray]:
    """The value, its derivative in log sigma2 with C held fixed, and rows for that in C.

    The rows are whitened: one for each coefficient integrated out, then the residual over sigma.
    """
    k, n = data.regressors.shape
    sigma2 = math.exp(log_sigma2)
    ortho, triangle = regress(white, data.precision, sigma2)
    residual, shrinkage = ortho[k, :n], ortho[k, n:]
    misfit = (dot(residual, residual) + data.floor) / sigma2
    penalty = dot(shrinkage, shrinkage) / sigma2

    value = -(n * log_sigma2 + misfit + penalty) / 2
    by_log_sigma2 = (misfit - n) / 2
    for i in range(n):
        value -= math.log(factor[i, i])

    integrated = k if integrate else 0
    rows = np.empty((integrated + 1, n))
    for j in range(integrated):
        value += log_sigma2 / 2 - math.log(triangle[j, j])
        by_log_sigma2 += (1 - dot(ortho[j, n:], ortho[j, n:])) / 2
        assign(rows[j], 1.0, ortho[j])
    assign(rows[integrated], 1 / math.sqrt(sigma2), residual)
    return value, by_log_sigma2, rows


@compiled
def _through_covariance(
    factor: np.ndarray, rows: np.ndarray, shift: np.ndarray, by_shift: float, slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives in the diagonal of C, and the shift's part of those in y.

    With R and g the rows and the shift, each solved by L', the derivative in C is -M / 2, where

        M = inv(C) - R' R + 2 by_shift g g'.

    Each pair's entry of ``slope`` is multiplied by its entry of M. The other arrays are used up.
    """
    lapack.solve_rows_transposed(factor, rows)
    lapack.solve_rows_transposed(factor, shift)
    lapack.invert_less(factor, rows)
    g, n, pair = shift[0], shift.shape[1], 0
    by_diagonal, by_y = np.empty(n), np.empty(n)
    for i in range(n):
        by_y[i] = weight = 2 * by_shift * g[i]
        by_diagonal[i] = -(factor[i, i] + weight * g[i]) / 2
        inverse, later, slopes = factor[i, i + 1 : n], g[i + 1 :], slope[pair:]
        for j in range(len(inverse)):
            slopes[j] *= inverse[j] + weight * later[j]
        pair += len(inverse)
    return by_diagonal, by_y


@compiled
def _log_prior(logs: np.ndarray, priors: np.ndarray) -> tuple[float, np.ndarray]:
    """The sum over natural coordinates u of ``a u - b exp(c u) - (w (u - m))^2 / 2``; its gradient.

    ``priors`` has a row a, b, c, m, w for each. That one form covers every built-in family.
    """
    total, gradient = 0.0, np.empty(len(logs))
    for j in range(len(logs)):
        a, b, c, m, w = priors[j, 0], priors[j, 1], priors[j, 2], priors[j, 3], priors[j, 4]
        tail = b * math.exp(c * logs[j])
        score = w * (logs[j] - m)
        total += a * logs[j] - tail - score * score / 2
        gradient[j] = a - c * tail - w * score
    return total, gradient
