"""The kriging algebra, which serves every kind of fit.

The model is ``y = W z + e`` with ``Cov(e) = sigma2 C``, where C is the correlation matrix plus a
diagonal, and each of the k coefficients z is flat or standard normal. With ``C = L L'`` and
``A = inv(L) W``, a QR factorisation gives ``T' T = A' A + sigma2 diag(precision)``. All that the
runs say is then held by the triangular ``F = [[L, 0], [A', T']]`` and a vector b. For a new run
with correlations r and regressors w, let ``v = inv(F) [r, w]``. Its mean is ``v . b``, and its
variance is sigma2 times one minus ``|v[:n]|^2`` plus ``|v[n:]|^2``.
"""

import math
from typing import NamedTuple

import numpy as np

from .._runtime import compiled
from . import lapack
from .kernels import Shape, correlate, weigh


class Data(NamedTuple):
    """The runs as compiled code sees them."""

    pairs: np.ndarray  # (inputs, n (n - 1) / 2) squared distances, in the order of SciPy's pdist.
    rows: np.ndarray  # (k + 1, n): the columns of W, then y.
    precision: np.ndarray  # (k,): 0 for a flat coefficient, 1 for a standard normal one.
    se2: np.ndarray  # (n,) known noise variances.
    shape: Shape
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
def factorise(
    data: Data, theta: np.ndarray, nugget: float, known: float, slope: np.ndarray
) -> tuple[bool, np.ndarray, np.ndarray]:
    """Success, room for F with L in place, and ``inv(L)`` times each of ``data.rows``.

    C has ``1 + jitter + nugget + known * se2`` on its diagonal.
    """
    k, n = len(data.precision), len(data.se2)
    r, f, at = np.empty(data.pairs.shape[1]), np.empty((n + k, n + k)), 0
    weigh(theta, data.pairs, r)
    correlate(r, data.shape, 1.0, slope)
    for i in range(n):
        f[i, i] = 1 + (data.jitter + nugget + known * data.se2[i])
        assign(f[i, i + 1 : n], 1.0, r[at:])
        at += n - 1 - i
    success, white = lapack.cholesky(f, n), data.rows.copy()
    lapack.solve(f, white, np.bool_(True), np.bool_(False))
    return success, f, white


@compiled
def regress(
    white: np.ndarray, precision: np.ndarray, sigma2: float
) -> tuple[np.ndarray, np.ndarray]:
    """Modified Gram-Schmidt on the whitened rows, lengthened by k entries for the prior.

    Gives k orthonormal rows followed by the residual, and T with the response's column beside it.
    """
    k, n = len(precision), white.shape[1]
    ortho, t = np.zeros((k + 1, n + k)), np.zeros((k + 1, k + 1))
    for j in range(k + 1):
        row = ortho[j]
        assign(row[:n], 1.0, white[j])
        for i in range(j):
            earlier = ortho[i]
            t[i, j] = share = dot(earlier, row)
            for at in range(n + k):
                row[at] -= share * earlier[at]
        if j < k:
            row[n + j] = math.sqrt(sigma2 * precision[j])
            t[j, j] = math.sqrt(dot(row, row))
            assign(row, 1 / t[j, j], row)
    return ortho, t


@compiled
def condition(
    data: Data, theta: np.ndarray, sigma2: float, noise: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """F, b and Q^2, which is NaN if C is not positive definite."""
    k, n = len(data.precision), len(data.se2)
    success, f, white = factorise(data, theta, noise * noise / sigma2, 1 / sigma2, np.empty(0))
    ortho, t = regress(white, data.precision, sigma2)
    b = np.empty(n + k)
    for i in range(n + k):
        b[i] = white[k, i] if i < n else t[i - n, k]
        for j in range(k):
            f[i, n + j] = white[j, i] if i < n else t[i - n, j]
    return f, b, dot(ortho[k], ortho[k]) + data.floor if success else np.nan


@compiled
def project(
    data: Data,
    f: np.ndarray,
    theta: np.ndarray,
    squared: np.ndarray,
    w: np.ndarray,
    slope: np.ndarray,
) -> np.ndarray:
    """v for m new runs, from squared distances (inputs, n, m) and regressors (k, m).

    A run that was made before shares its jitter, so that it is reproduced exactly.
    """
    d, n, m = squared.shape
    v = np.empty((len(f), m))
    flat = v.reshape(-1)
    weigh(theta, squared.reshape((d, n * m)), flat[: n * m])
    correlate(flat[: n * m], data.shape, 1 + data.jitter, slope)
    assign(flat[n * m :], 1.0, w.reshape(-1))
    lapack.solve(f, v, np.bool_(False), np.bool_(False))
    return v


@compiled
def explain(v: np.ndarray, b: np.ndarray, n: int, mean: np.ndarray, share: np.ndarray) -> None:
    """Add each column's mean, and the share of its variance that the runs explain, to zeros."""
    for i in range(len(v)):
        row, weight, sign = v[i], b[i], 1.0 if i < n else -1.0
        for j in range(len(row)):
            mean[j] += weight * row[j]
            share[j] += sign * row[j] * row[j]


@compiled
def leave_out(f: np.ndarray, b: np.ndarray, alpha: np.ndarray, precision: np.ndarray) -> None:
    """Add ``P y`` and the diagonal of P to zeros; P is ``inv(C)`` less the trend's part.

    Leaving run i out gives the error ``alpha[i] / precision[i]``, of variance
    ``sigma2 / precision[i]`` (Dubrule's identity).
    """
    v = np.zeros((len(f), len(alpha)))
    for i in range(len(alpha)):
        v[i, i] = 1.0
    lapack.solve(f, v, np.bool_(False), np.bool_(False))
    explain(v, b, len(alpha), alpha, precision)


@compiled
def coefficients(f: np.ndarray, b: np.ndarray, z: np.ndarray) -> None:
    """Turn k independent normals of variance sigma2 into a draw of z; zeros give its mean."""
    n = len(f) - len(z)
    for j in range(len(z) - 1, -1, -1):
        z[j] = (z[j] + b[n + j] - dot(f[n + j, n + j + 1 :], z[j + 1 :])) / f[n + j, n + j]
