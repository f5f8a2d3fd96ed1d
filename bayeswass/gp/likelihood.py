"""The one log density, with its gradient, behind the MLE, the MAP and NUTS.

Its natural coordinates are the logs of theta, sigma2 and, if estimated, the noise sd. In shifted
coordinates the last two give way to ``log sigma2 - log(Q^2 / n)`` and ``log(noise^2 / sigma2)``.
That change has a constant Jacobian, and straightens the ridge between sigma2 and theta.
"""

import math

import numpy as np

from .._runtime import compiled
from . import lapack
from .kriging import Data, assign, dot, factorise, regress


@compiled
def log_density(
    point: np.ndarray,
    data: Data,
    priors: np.ndarray,
    reference: float,
    integrate: bool,
    out: np.ndarray,
) -> float:
    """The log density up to a constant, or minus infinity where it cannot be computed.

    Parameters
    ----------
    priors : (len(point), 5)
        a, b, c, m, w of the log prior ``a u - b exp(c u) - (w (u - m))^2 / 2`` of each natural u.
    reference
        The sigma2 at which the shift's Q^2 weighs the coefficients' prior; 0 for no shift.
    integrate
        Integrate the coefficients out, rather than maximise over them.
    out
        Gets the natural coordinates and, if there is room, the gradients in ``point`` and in y.
    """
    d, p, k, n = len(data.pairs), len(point), len(data.precision), len(data.se2)
    shifted, noisy, derive = reference > 0, p > d + 1, len(out) > p
    u, gradient, theta = out[:p], out[p : 2 * p], np.empty(d)
    for j in range(p):
        u[j] = point[j]
        if j < d:
            theta[j] = math.exp(point[j])
    known = 0.0 if shifted else math.exp(-u[d])
    nugget = math.exp(u[d + 1] if shifted else 2 * u[d + 1] - u[d]) if noisy else 0.0
    slope = np.empty(data.pairs.shape[1] if derive else 0)
    success, f, white = factorise(data, theta, nugget, known, slope)
    if not success:
        return -np.inf

    pull, q0 = np.zeros((1, n)), 1.0
    if shifted:
        residual = regress(white, data.precision, reference)[0][k]
        assign(pull[0], 1.0, residual)
        q0 = dot(residual, residual) + data.floor
        u[d] += math.log(q0 / n)
        if noisy:
            u[d + 1] = (u[d + 1] + u[d]) / 2
    if not derive:
        return 0.0

    sigma2 = math.exp(u[d])
    ortho, t = regress(white, data.precision, sigma2)
    misfit = (dot(ortho[k, :n], ortho[k]) + data.floor) / sigma2
    value = -(n * u[d] + misfit + dot(ortho[k, n:], ortho[k, n:]) / sigma2) / 2
    by_scale = (misfit - n) / 2  # The derivative in log sigma2, with C held fixed.
    for i in range(n):
        value -= math.log(f[i, i])
    rows = np.empty((k + 1 if integrate else 1, n))
    assign(rows[-1], 1 / math.sqrt(sigma2), ortho[k])
    for j in range(len(rows) - 1):
        value += u[d] / 2 - math.log(t[j, j])
        by_scale += (1 - dot(ortho[j, n:], ortho[j, n:])) / 2
        assign(rows[j], 1.0, ortho[j])
    value += _log_prior(u, priors, gradient)
    gradient[d] += by_scale
    if shifted and noisy:
        gradient[d + 1] /= 2
        gradient[d] += gradient[d + 1]

    # The derivative in C is -(f + weight * pull pull') / 2, whose last term is the shift's.
    lapack.solve(f, rows, np.bool_(True), np.bool_(True))
    lapack.solve(f, pull, np.bool_(True), np.bool_(True))
    lapack.invert_less(f, rows)
    weight, trace, at = 2 * gradient[d] / q0, 0.0, 0
    for i in range(n):
        own, row, others, part = weight * pull[0, i], f[i, i + 1 : n], pull[0, i + 1 :], slope[at:]
        for j in range(len(row)):
            part[j] *= row[j] + own * others[j]
        at += len(row)
        by_diagonal = -(f[i, i] + own * pull[0, i]) / 2
        trace += by_diagonal
        if not shifted:
            gradient[d] -= by_diagonal * (nugget + known * data.se2[i])
        out[2 * p + i] = own - rows[-1, i] / math.sqrt(sigma2)
    for j in range(d):
        gradient[j] -= theta[j] * dot(slope, data.pairs[j])
    if noisy:
        gradient[d + 1] += trace * nugget * (1 if shifted else 2)
    return value if math.isfinite(value + dot(gradient, gradient)) else -np.inf


@compiled
def _log_prior(u: np.ndarray, priors: np.ndarray, gradient: np.ndarray) -> float:
    total = 0.0
    for j in range(len(u)):
        a, b, c, m, w = priors[j, 0], priors[j, 1], priors[j, 2], priors[j, 3], priors[j, 4]
        tail, score = b * math.exp(c * u[j]), w * (u[j] - m)
        total += a * u[j] - tail - score * score / 2
        gradient[j] = a - c * tail - w * score
    return total
