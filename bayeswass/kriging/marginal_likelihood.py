"""The one log density, with its gradient, behind the MLE, the MAP and NUTS.

In the notation of `algebra`, and with the coefficients z at their best values, it is

    -(n log sigma2 + log det C + Q^2 / sigma2) / 2 + log prior,

plus ``log(sigma2 * precision) / 2 - log T[j, j]`` for each coefficient j that is integrated out,
plus the log-likelihood of the scatter within replicates.

Its *natural* coordinates are the logs of theta, of sigma2, of any noise sd, and of each learned
alpha's scale and then decay. In *shifted* coordinates sigma2 and the noise give way to
``log sigma2 - log(Q^2 / n)`` and ``log(noise^2 / sigma2)``. That change has a constant Jacobian,
and straightens the ridge between sigma2 and theta. The shift's Q^2 weighs the coefficients' prior
at a fixed sigma2, the *reference*; zero stands for no shift.
"""

import math

import numpy as np

from ..support.compiling import compiled
from . import lapack
from .algebra import KrigingData, assign, dot, factorise, precisions, regress


@compiled
def log_density(
    point: np.ndarray,
    data: KrigingData,
    priors: np.ndarray,
    reference: float,
    integrated: int,
    with_gradient: bool | np.bool_,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The log density up to a constant, its gradients in ``point`` and y, and the natural point.

    It is minus infinity where it cannot be computed. ``priors`` is as in `_log_prior`, and
    ``integrated`` counts the leading coefficients that are integrated out.
    """
    at_sigma2 = len(data.pairs)  # The place of log sigma2, which log noise follows.
    n = len(data.y)
    shifted = reference > 0
    theta, nugget, known, precision = _parameters(point, data, shifted)
    slope_columns = data.pairs.shape[1] if with_gradient else 0
    slope = np.empty((len(data.kernel_spec.ends), slope_columns))
    success, factor, whitened = factorise(data, theta, nugget, known, slope)
    if not success:
        return -np.inf, np.zeros(len(point)), np.zeros(n), point.copy()

    logs, shift = _unshift(point, data, whitened, precision, reference)
    value, by_log_sigma2, by_log_precision, rows = _log_likelihood(
        data, factor, whitened, precision, logs[at_sigma2], integrated
    )
    log_prior, gradient = _log_prior(logs, priors)
    value += log_prior
    gradient[at_sigma2] += by_log_sigma2
    if data.noisy and data.within_df > 0:
        scatter = data.within_ss * math.exp(-2 * logs[at_sigma2 + 1])
        value -= data.within_df * logs[at_sigma2 + 1] + scatter / 2
        gradient[at_sigma2 + 1] += scatter - data.within_df
    if not with_gradient:
        return value if math.isfinite(value) else -np.inf, gradient, np.zeros(n), logs
    if shifted and data.noisy:  # log noise is the mean of the two shifted scales.
        gradient[at_sigma2 + 1] /= 2
        gradient[at_sigma2] += gradient[at_sigma2 + 1]

    by_shift = gradient[at_sigma2]
    _through_precisions(point, data, by_log_precision, shift[n:], by_shift, gradient)
    by_diagonal, by_y = _through_covariance(factor, rows, shift[:n], by_shift, slope)
    kernel_factor = 0
    for j in range(at_sigma2):
        if j == data.kernel_spec.ends[kernel_factor]:
            kernel_factor += 1
        gradient[j] -= theta[j] * dot(slope[kernel_factor], data.pairs[j])
    for i in range(n):
        by_y[i] -= rows[-1, i] * math.exp(-logs[at_sigma2] / 2)
    by_log_nugget = nugget * dot(by_diagonal, data.noise_shares)
    if not shifted:
        gradient[at_sigma2] -= by_log_nugget + known * dot(by_diagonal, data.se2)
    if data.noisy:
        gradient[at_sigma2 + 1] += by_log_nugget if shifted else 2 * by_log_nugget
    finite = math.isfinite(value + dot(gradient, gradient))
    return value if finite else -np.inf, gradient, by_y, logs


@compiled
def _first_alpha(data: KrigingData) -> int:
    """Where the learned alphas' coordinates start: after theta, sigma2 and any noise."""
    return len(data.pairs) + (2 if data.noisy else 1)


@compiled
def _parameters(
    point: np.ndarray, data: KrigingData, shifted: bool
) -> tuple[np.ndarray, float, float, np.ndarray]:
    """Theta, ``noise^2 / sigma2``, the factor ``1 / sigma2`` on known variances, the precisions."""
    at_sigma2 = len(data.pairs)
    values = np.empty(len(point))
    for j in range(len(point)):
        values[j] = math.exp(point[j])
    nugget = 0.0
    if data.noisy:
        nugget = math.exp(
            point[at_sigma2 + 1] if shifted else 2 * point[at_sigma2 + 1] - point[at_sigma2]
        )
    alphas = values[_first_alpha(data) :]
    precision = precisions(data, alphas[: len(alphas) // 2], alphas[len(alphas) // 2 :])
    known = 0.0 if shifted else math.exp(-point[at_sigma2])
    return values[:at_sigma2], nugget, known, precision


@compiled
def _unshift(
    point: np.ndarray,
    data: KrigingData,
    whitened: np.ndarray,
    precision: np.ndarray,
    reference: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The natural coordinates, and the shift's residual, as `regress` gives it, over its Q."""
    at_sigma2 = len(data.pairs)
    n = len(data.y)
    logs = point.copy()
    shift = np.zeros(n + len(precision))
    if reference > 0:
        residual = regress(whitened, precision, reference)[0][-1]
        q2 = dot(residual, residual) + data.floor
        assign(shift, 1 / math.sqrt(q2), residual)
        logs[at_sigma2] += math.log(q2 / n)
        if data.noisy:
            logs[at_sigma2 + 1] = (point[at_sigma2 + 1] + logs[at_sigma2]) / 2
    return logs, shift


@compiled
def _log_likelihood(
    data: KrigingData,
    factor: np.ndarray,
    whitened: np.ndarray,
    precision: np.ndarray,
    log_sigma2: float,
    integrated: int,
) -> tuple[float, float, np.ndarray, np.ndarray]:
    """The value, its derivatives in log sigma2 and the log precisions, and rows for that in C.

    The rows are whitened: one for each coefficient integrated out, then the residual over sigma.
    """
    k, n = data.regressors.shape
    sigma2 = math.exp(log_sigma2)
    ortho, triangle = regress(whitened, precision, sigma2)
    residual, shrinkage = ortho[k, :n], ortho[k, n:]
    misfit = (dot(residual, residual) + data.floor) / sigma2
    penalty = dot(shrinkage, shrinkage) / sigma2

    value = -(n * log_sigma2 + misfit + penalty) / 2
    by_log_sigma2 = (misfit - n) / 2
    by_log_precision = np.empty(k)
    for i in range(n):
        value -= math.log(factor[i, i])
    for j in range(k):
        from_normaliser = 1.0 if j < integrated else 0.0
        by_log_precision[j] = (from_normaliser - shrinkage[j] ** 2 / sigma2) / 2

    rows = np.empty((integrated + 1, n))
    for j in range(integrated):
        value += log_sigma2 / 2 - math.log(triangle[j, j])
        if data.groups[j] >= 0:  # Any other precision is constant.
            value += math.log(precision[j]) / 2
        by_log_sigma2 += (1 - dot(ortho[j, n:], ortho[j, n:])) / 2
        for i in range(j + 1):
            by_log_precision[i] -= ortho[j, n + i] ** 2 / 2
        assign(rows[j], 1.0, ortho[j])
    assign(rows[integrated], 1 / math.sqrt(sigma2), residual)
    return value, by_log_sigma2, by_log_precision, rows


@compiled
def _through_precisions(
    point: np.ndarray,
    data: KrigingData,
    by_log_precision: np.ndarray,
    shift: np.ndarray,
    by_shift: float,
    gradient: np.ndarray,
) -> None:
    """Add the derivatives in each learned alpha's log scale and log decay."""
    first = _first_alpha(data)
    count = (len(point) - first) // 2
    for j, group in enumerate(data.groups):
        if group >= 0:
            total = by_log_precision[j] + by_shift * shift[j] ** 2
            at_decay = first + count + group
            gradient[first + group] -= 2 * total
            gradient[at_decay] += 2 * total * math.exp(point[at_decay]) * data.log_orders[j]


@compiled
def _through_covariance(
    factor: np.ndarray, rows: np.ndarray, shift: np.ndarray, by_shift: float, slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives in the diagonal of C, and the shift's part of those in y.

    With R and g the rows and the shift, each solved by L', the derivative in C is -M / 2, where

        M = inv(C) - R' R + 2 by_shift g g'.

    Each pair's entries of ``slope`` are multiplied by its entry of M. The other arrays are used up.
    """
    g = shift
    n = len(shift)
    pair = 0
    lapack.solve_rows_transposed(factor, rows)
    lapack.solve_rows_transposed(factor, g.reshape((1, n)))
    lapack.invert_less(factor, rows)
    by_diagonal, by_y = np.empty(n), np.empty(n)
    for i in range(n):
        weight = 2 * by_shift * g[i]
        by_y[i] = weight
        by_diagonal[i] = -(factor[i, i] + weight * g[i]) / 2
        inverse, later = factor[i, i + 1 : n], g[i + 1 :]
        for kernel_factor in range(len(slope)):
            slopes = slope[kernel_factor, pair:]
            for j in range(len(inverse)):
                slopes[j] *= inverse[j] + weight * later[j]
        pair += len(inverse)
    return by_diagonal, by_y


@compiled
def _log_prior(logs: np.ndarray, priors: np.ndarray) -> tuple[float, np.ndarray]:
    """The sum over natural coordinates u of ``a u - b exp(c u) - (w (u - m))^2 / 2``; its gradient.

    ``priors`` has a row a, b, c, m, w for each. That one form covers every built-in family.
    """
    total = 0.0
    gradient = np.empty(len(logs))
    for j in range(len(logs)):
        a, b, c, m, w = priors[j, 0], priors[j, 1], priors[j, 2], priors[j, 3], priors[j, 4]
        tail = b * math.exp(c * logs[j])
        score = w * (logs[j] - m)
        total += a * logs[j] - tail - score * score / 2
        gradient[j] = a - c * tail - w * score
    return total, gradient
