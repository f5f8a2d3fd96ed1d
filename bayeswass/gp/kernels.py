"""Correlation functions of s, the sum over inputs of theta times the squared distance.

Each is ``(1 + c1 t + c2 t^2) exp(-t)``, with ``t = sqrt(nu s)``; the Gaussian one has ``t = s``.
"""

import math

import numpy as np

from .._runtime import compiled, compiled_strictly

Shape = tuple[float, float, float]  # nu, c1, c2

KERNELS: dict[str, Shape] = {
    "gaussian": (0.0, 0.0, 0.0),
    "matern52": (5.0, 1.0, 1 / 3),
    "matern32": (3.0, 1.0, 0.0),
    "exponential": (1.0, 0.0, 0.0),
}

_FAR = 80.0  # Stopping at exp(-80) keeps denormal numbers, which are slow, out of the algebra.
_TAYLOR = tuple(1 / math.factorial(j) for j in range(14))
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10


@compiled
def weigh(theta: np.ndarray, squared: np.ndarray, out: np.ndarray) -> None:
    """``out = theta @ squared``, for squared distances of shape (inputs, pairs)."""
    for i in range(len(out)):
        out[i] = theta[0] * squared[0, i]
    for j in range(1, len(theta)):
        weight, row = theta[j], squared[j]
        for i in range(len(out)):
            out[i] += weight * row[i]


@compiled_strictly
def correlate(s: np.ndarray, shape: Shape, at_zero: float, slope: np.ndarray) -> None:
    """Replace s by its correlation, and fill ``slope``, unless empty, with the derivative in s."""
    nu, c1, c2 = shape
    wanted = len(slope) > 0
    if nu == 0.0:
        for i in range(len(s)):
            decay = _exp_minus(min(s[i], _FAR))
            s[i] = decay if s[i] > 0.0 else at_zero
            if wanted:
                slope[i] = -decay
        return
    for i in range(len(s)):
        t = min(math.sqrt(nu * s[i]), _FAR)
        decay = _exp_minus(t)
        s[i] = (1 + t * (c1 + c2 * t)) * decay if t > 0.0 else at_zero
        if wanted:
            slope[i] = nu / 2 * ((c1 - 1) / max(t, 1e-100) + (2 * c2 - c1) - c2 * t) * decay


@compiled_strictly
def _exp_minus(t: float) -> float:
    """``exp(-t)`` to rounding error, in a form that vectorises as the C library's does not."""
    k = np.floor(t * (1 / math.log(2)) + 0.5)
    r, c = (k * _LOG2_HIGH - t) + k * _LOG2_LOW, _TAYLOR
    r2 = r * r
    even = c[2] + r2 * (c[4] + r2 * (c[6] + r2 * (c[8] + r2 * (c[10] + r2 * c[12]))))
    odd = c[3] + r2 * (c[5] + r2 * (c[7] + r2 * (c[9] + r2 * (c[11] + r2 * c[13]))))
    exponent = np.float64(2.0**52 + 1023 - k).view(np.int64) << 52
    return (1 + (r + r2 * (even + r * odd))) * np.int64(exponent).view(np.float64)


def correlation(theta: np.ndarray, squared: np.ndarray, shape: Shape, at_zero: float) -> np.ndarray:
    """The correlations for squared distances of shape (inputs, ...)."""
    s = np.tensordot(theta, squared, 1)
    correlate(s.reshape(-1), shape, at_zero, np.empty(0))
    return s
