"""The kriging algebra, which serves every kind of fit.

The model is ``y = W z + e`` with ``Cov(e) = sigma2 C``, where C is the correlation matrix plus a
diagonal, and each of the k coefficients z is flat or normal. With ``C = L L'`` and
``A = inv(L) W``, a QR factorisation gives ``T' T = A' A + sigma2 diag(precision)``. All that the
runs say is then held by the triangular ``F = [[L, 0], [A', T']]`` and a vector b. For a new run
with correlations r and regressors w, let ``v = inv(F) [r, w]``. Its mean is ``v . b``, and its
variance is sigma2 times one minus ``|v[:n]|^2`` plus ``|v[n:]|^2``.
"""

import math
from typing import NamedTuple

import numpy as np

from ..support.compiling import compiled
from . import lapack
from .kernels import KernelSpec, correlations

TILE = 96


class KrigingData(NamedTuple):
    """The runs as compiled code sees them."""

    pairs: np.ndarray  # (features, n (n - 1) / 2) squared distances, ordered as by SciPy's pdist.
    regressors: np.ndarray  # (k, n): the columns of W.
    y: np.ndarray
    precision: np.ndarray  # (k,): 0 for a flat coefficient, 1 for a normal one; see `precisions`.
    groups: np.ndarray  # (k,): the alpha whose prior is learned that each belongs to, or -1.
    log_orders: np.ndarray  # (k,)
    se2: np.ndarray  # (n,) known noise variances.
    noisy: bool  # Whether there is a noise to estimate.
    noise_shares: np.ndarray  # (n,): each run's noise variance, as a share of that one.
    within_df: float  # What replicates say of it: degrees of freedom,
    within_ss: float  # and a sum of squares.
    kernel_spec: KernelSpec
    jitter: float
    floor: float  # Added to Q^2, so that a response in the trend's span has a finite likelihood.


@compiled
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def assign(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    """``target[:] = factor * source``, which Numba would be slow to compile and to run."""
    for i in range(len(target)):
        target[i] = factor * source[i]


@compiled
def no_slope(data: KrigingData) -> np.ndarray:
    return np.empty((len(data.kernel_spec.ends), 0))


@compiled
def precisions(data: KrigingData, scale: np.ndarray, decay: np.ndarray) -> np.ndarray:
    """Of the coefficients. One of a learned alpha has the prior sd ``scale / order^decay``."""
    out = data.precision.copy()
    for j, group in enumerate(data.groups):
        if group >= 0:
            out[j] = math.exp(2 * decay[group] * data.log_orders[j]) / scale[group] ** 2
    return out


@compiled
def factorise(
    data: KrigingData, theta: np.ndarray, nugget: float, known: float, slope: np.ndarray
) -> tuple[bool, np.ndarray, np.ndarray]:
    """Success, room for F with L in place, and ``inv(L)`` times each regressor and then y.

    C has ``1 + jitter + nugget * shares + known * se2`` on its diagonal. ``slope`` is as in
    `correlations`.
    """
    k, n = data.regressors.shape
    off_diagonal = np.empty(data.pairs.shape[1])
    correlations(theta, data.pairs, data.kernel_spec, 1.0, off_diagonal, slope)

    factor = np.empty((n + k, n + k))
    pair = 0
    for i in range(n):
        factor[i, i] = 1 + (data.jitter + nugget * data.noise_shares[i] + known * data.se2[i])
        assign(factor[i, i + 1 : n], 1.0, off_diagonal[pair:])
        pair += n - 1 - i
    success = lapack.cholesky(factor, n)

    whitened = np.empty((k + 1, n))
    for j in range(k):
        assign(whitened[j], 1.0, data.regressors[j])
    assign(whitened[k], 1.0, data.y)
    lapack.solve_rows(factor, whitened)
    return success, factor, whitened


@compiled
def regress(
    whitened: np.ndarray, precision: np.ndarray, sigma2: float
) -> tuple[np.ndarray, np.ndarray]:
    """Modified Gram-Schmidt on the whitened rows, lengthened by k entries for the prior.

    Gives k orthonormal rows followed by the residual, and T with the response's column beside it.
    """
    k, n = len(precision), whitened.shape[1]
    ortho, triangle = np.zeros((k + 1, n + k)), np.zeros((k + 1, k + 1))
    for j in range(k + 1):
        row = ortho[j]
        assign(row[:n], 1.0, whitened[j])
        for i in range(j):
            earlier = ortho[i]
            projection = dot(earlier, row)
            triangle[i, j] = projection
            for at in range(n + k):
                row[at] -= projection * earlier[at]
        if j < k:
            row[n + j] = math.sqrt(sigma2 * precision[j])
            triangle[j, j] = math.sqrt(dot(row, row))
            assign(row, 1 / triangle[j, j], row)
    return ortho, triangle


@compiled
def condition(
    data: KrigingData, theta: np.ndarray, sigma2: float, noise: float, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """F, b and Q^2, which is NaN if C is not positive definite."""
    k, n = data.regressors.shape
    success, factor, whitened = factorise(
        data, theta, nugget=noise * noise / sigma2, known=1 / sigma2, slope=no_slope(data)
    )
    ortho, triangle = regress(whitened, precision, sigma2)
    b = np.empty(n + k)
    for i in range(n + k):
        b[i] = whitened[k, i] if i < n else triangle[i - n, k]
        for j in range(k):
            factor[i, n + j] = whitened[j, i] if i < n else triangle[i - n, j]
    q2 = dot(ortho[k], ortho[k]) + data.floor
    return factor, b, q2 if success else np.nan


@compiled
def project(
    kernel_spec: KernelSpec,
    jitter: float,
    factor: np.ndarray,
    theta: np.ndarray,
    squared: np.ndarray,
    w: np.ndarray,
    slope: np.ndarray,
) -> np.ndarray:
    """v for m new runs, from squared distances (features, n, m) and regressors (k, m).

    A run that was made before shares its jitter, so that it is reproduced exactly.
    """
    d, n, m = squared.shape
    v = np.empty((len(factor), m))
    flat = v.reshape(-1)
    correlations(theta, squared.reshape((d, n * m)), kernel_spec, 1 + jitter, flat[: n * m], slope)
    assign(flat[n * m :], 1.0, w.reshape(-1))
    lapack.solve_columns(factor, v)
    return v


@compiled
def explain(v: np.ndarray, b: np.ndarray, n: int, mean: np.ndarray, share: np.ndarray) -> None:
    """Add each column's mean, and the share of its variance that the runs explain, to zeros."""
    for i in range(len(v)):
        row, weight = v[i], b[i]
        sign = 1.0 if i < n else -1.0
        for j in range(len(row)):
            mean[j] += weight * row[j]
            share[j] += sign * row[j] * row[j]


@compiled
def finish(total: float, sigma2: float, share: np.ndarray) -> None:
    """Replace the shares that the runs explain by the variances that are left."""
    for j in range(len(share)):
        share[j] = sigma2 * max(total - share[j], 0.0)


@compiled
def explain_tiles(
    kernel: int,
    ends: np.ndarray,
    jitter: float,
    factor: np.ndarray,
    b: np.ndarray,
    theta: np.ndarray,
    squared: np.ndarray,
    w: np.ndarray,
    mean: np.ndarray,
    share: np.ndarray,
) -> None:
    """`project` and then `explain`, on `TILE` runs at a time, which stay in the nearest cache."""
    n = squared.shape[2] // TILE
    v = np.empty((len(factor), TILE))
    no_slope = np.empty((len(ends), 0))
    flat = v.reshape(-1)
    sums = np.empty((2, TILE))
    for tile in range(len(squared)):
        correlations(
            theta, squared[tile], KernelSpec(kernel, ends), 1 + jitter, flat[: n * TILE], no_slope
        )
        assign(flat[n * TILE :], 1.0, w[tile, 0])
        _substitute(factor, v)
        columns = slice(tile * TILE, (tile + 1) * TILE)
        sums[:] = 0.0
        explain(v, b, n, sums[0], sums[1])
        for j in range(len(mean[columns])):
            mean[columns.start + j] += sums[0, j]
            share[columns.start + j] += sums[1, j]


@compiled
def _substitute(factor: np.ndarray, v: np.ndarray) -> None:
    """`lapack.solve_columns` for one tile, with four earlier rows taken off at each pass."""
    flat = v.reshape(-1)
    for i in range(len(v)):
        row = v[i]
        in_fours = i - i % 4
        for j in range(0, in_fours, 4):
            a, b, c, d = factor[j, i], factor[j + 1, i], factor[j + 2, i], factor[j + 3, i]
            four = flat[j * TILE :]
            for at in range(TILE):
                row[at] -= (
                    a * four[at]
                    + b * four[TILE + at]
                    + c * four[2 * TILE + at]
                    + d * four[3 * TILE + at]
                )
        for j in range(in_fours, i):
            a, earlier = factor[j, i], v[j]
            for at in range(TILE):
                row[at] -= a * earlier[at]
        assign(row, 1 / factor[i, i], row)


@compiled
def leave_out(factor: np.ndarray, b: np.ndarray, alpha: np.ndarray, precision: np.ndarray) -> None:
    """Add ``P y`` and the diagonal of P to zeros; P is ``inv(C)`` less the trend's part.

    Leaving run i out gives the error ``alpha[i] / precision[i]``, of variance
    ``sigma2 / precision[i]`` (Dubrule's identity).
    """
    n = len(alpha)
    inverse = factor.copy()
    lapack.invert(inverse)
    for i in range(n):
        by_runs, by_trend = inverse[i, i:n], inverse[i, n:]
        alpha[i] += dot(inverse[i, i:], b[i:])
        precision[i] += dot(by_runs, by_runs) - dot(by_trend, by_trend)


@compiled
def coefficients(factor: np.ndarray, b: np.ndarray, z: np.ndarray) -> None:
    """Turn k independent normals of variance sigma2 into a draw of z; zeros give its mean."""
    n = len(factor) - len(z)
    for j in range(len(z) - 1, -1, -1):
        row = n + j
        z[j] = (z[j] + b[row] - dot(factor[row, row + 1 :], z[j + 1 :])) / factor[row, row]
