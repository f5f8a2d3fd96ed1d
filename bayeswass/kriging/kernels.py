"""The kernels: correlation functions of s, the sum of theta times squared distance.

Each formula is written once, for Numba and PyTensor alike, and returns the correlation and its
derivative in s. It may use arithmetic and this file's `root` and `decay`. A Matérn kernel of
smoothness nu has ``t = sqrt(2 nu s)``. docs/architecture.md says how to add a kernel.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload, register_jitable

from ..support.compiling import compiled, compiled_exactly, inlined

_BLOCK = 1024  # Pairs that stay in the processor's cache.
_LEAST = 1e-35

Formula = Callable[[Any], tuple[Any, Any]]
formula = register_jitable(error_model="numpy", forceinline=True)


@formula
def gaussian(s: Any) -> tuple[Any, Any]:
    """``exp(-s)``"""
    value = decay(s)
    return value, -value


@formula
def matern52(s: Any) -> tuple[Any, Any]:
    """``(1 + t + t^2 / 3) exp(-t)``, with ``t = sqrt(5 s)``"""
    t = root(5 * s)
    tail = decay(t)
    return (1 + t * (1 + 1 / 3 * t)) * tail, -5 / 6 * (1 + t) * tail


@formula
def matern32(s: Any) -> tuple[Any, Any]:
    """``(1 + t) exp(-t)``, with ``t = sqrt(3 s)``"""
    t = root(3 * s)
    tail = decay(t)
    return (1 + t) * tail, -3 / 2 * tail


@formula
def exponential(s: Any) -> tuple[Any, Any]:
    """``exp(-t)``, with ``t = sqrt(s)``"""
    t = root(s)
    tail = decay(t)
    return tail, -tail / (2 * t)


KERNELS: dict[str, Formula] = {
    "gaussian": gaussian,
    "matern52": matern52,
    "matern32": matern32,
    "exponential": exponential,
}


class KernelSpec(NamedTuple):
    """A kernel as compiled code knows it: a product of factors, each over some features."""

    kernel: int  # Its place in `KERNELS`.
    ends: np.ndarray  # The feature after each factor's last.

    @classmethod
    def of(cls, name: str, ends: list[int]) -> "KernelSpec":
        """A product of Gaussian factors is one factor."""
        return cls(list(KERNELS).index(name), np.array(ends[-1:] if name == "gaussian" else ends))


@compiled
def correlate(s: np.ndarray, kernel: int, at_zero: float, slope: np.ndarray) -> None:
    """Replace s by its correlation, and fill ``slope``, unless empty, with the derivative in s."""
    if kernel == 0:
        _apply(gaussian, s, at_zero, slope)
    elif kernel == 1:
        _apply(matern52, s, at_zero, slope)
    elif kernel == 2:
        _apply(matern32, s, at_zero, slope)
    elif kernel == 3:
        _apply(exponential, s, at_zero, slope)
    else:
        raise ValueError("This kernel has no branch in correlate.")


@inlined
def _apply(kernel: Formula, s: np.ndarray, at_zero: float, slope: np.ndarray) -> None:
    with_slope = len(slope) > 0
    for i in range(len(s)):
        value, derivative = kernel(s[i])
        s[i] = value if s[i] > 0.0 else at_zero
        if with_slope:
            slope[i] = derivative


@compiled
def correlations(
    theta: np.ndarray,
    squared: np.ndarray,
    kernel_spec: KernelSpec,
    at_zero: float,
    out: np.ndarray,
    slope: np.ndarray,
) -> None:
    """Fill ``out`` from squared distances (features, pairs): the product of the factors.

    ``slope`` (factors, pairs), unless it has no columns, gets the derivative in each factor's s.
    """
    if len(kernel_spec.ends) == 1:
        _weighted_sum(theta, squared, 0, len(theta), 0, out)
        correlate(out, kernel_spec.kernel, at_zero, slope[0])
        return
    buffer = np.empty(_BLOCK)
    total = np.empty(_BLOCK)
    for start in range(0, len(out), _BLOCK):
        product = out[start : start + _BLOCK]
        factor = buffer[: len(product)]  # Holds a factor's s, and then its correlation.
        first = 0
        for i in range(len(product)):
            product[i], total[i] = 1.0, 0.0
        for g in range(len(kernel_spec.ends)):
            _weighted_sum(theta, squared, first, kernel_spec.ends[g], start, factor)
            for i in range(len(product)):
                total[i] += factor[i]
            ratio = slope[g, start : start + _BLOCK]
            first = kernel_spec.ends[g]
            correlate(factor, kernel_spec.kernel, 1.0, ratio)
            for i in range(len(product)):
                product[i] = max(product[i] * factor[i], _LEAST)
            for i in range(len(ratio)):
                ratio[i] /= factor[i]
        for g in range(len(kernel_spec.ends)):
            ratio = slope[g, start : start + _BLOCK]
            for i in range(len(ratio)):
                ratio[i] *= product[i]
        for i in range(len(product)):
            product[i] = product[i] if total[i] > 0.0 else at_zero


@compiled
def _weighted_sum(
    theta: np.ndarray, squared: np.ndarray, first: int, last: int, start: int, out: np.ndarray
) -> None:
    """``out = theta[first:last] @ squared[first:last, start:]``"""
    weight, row = theta[first], squared[first, start:]
    for i in range(len(out)):
        out[i] = weight * row[i]
    for j in range(first + 1, last):
        weight, row = theta[j], squared[j, start:]
        for i in range(len(out)):
            out[i] += weight * row[i]


def correlation(
    theta: np.ndarray, squared: np.ndarray, kernel_spec: KernelSpec, at_zero: float
) -> np.ndarray:
    """The correlations for squared distances of shape (features, ...)."""
    out = np.ones(squared.shape[1:])
    if len(theta):
        flat = np.ascontiguousarray(squared.reshape(len(theta), -1))
        no_slope = np.empty((len(kernel_spec.ends), 0))
        correlations(theta, flat, kernel_spec, at_zero, out.reshape(-1), no_slope)
    return out


# The two functions that formulas call. Each has a form for PyTensor and, below it, one for Numba.

_NEAR = np.float64(1e-100)  # Keeps the derivative of a square root finite at zero distance.
_FAR = 80.0  # Stopping at exp(-80) keeps denormal numbers, which are slow, out of the algebra.
_TAYLOR = tuple(1 / math.factorial(j) for j in range(14))
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10


def root(s: Any) -> Any:
    """``sqrt(s)``, never quite zero."""
    return (s + _NEAR).sqrt()


@overload(root, jit_options={"forceinline": True})
def _compiled_root(s):  # type: ignore[no-untyped-def]  # Numba matches it to the lambda.
    return lambda s: min(math.sqrt(s + _NEAR), _FAR)


def decay(t: Any) -> Any:
    """``exp(-t)``"""
    return (-t).exp()


@overload(decay, jit_options={"forceinline": True})
def _compiled_decay(t):  # type: ignore[no-untyped-def]
    return lambda t: exp_minus(min(t, _FAR))


@compiled_exactly
def exp_minus(t: float) -> float:
    """``exp(-t)`` to rounding error, in a form that vectorises as the C library's does not.

    With ``-t = r - k log 2`` and r small, it is the Taylor series of ``exp(r)`` times ``2^-k``.
    """
    k = np.floor(t * (1 / math.log(2)) + 0.5)
    r = (k * _LOG2_HIGH - t) + k * _LOG2_LOW
    c = _TAYLOR
    r2 = r * r
    even = c[2] + r2 * (c[4] + r2 * (c[6] + r2 * (c[8] + r2 * (c[10] + r2 * c[12]))))
    odd = c[3] + r2 * (c[5] + r2 * (c[7] + r2 * (c[9] + r2 * (c[11] + r2 * c[13]))))
    exponent = np.float64(2.0**52 + 1023 - k).view(np.int64) << 52
    return (1 + (r + r2 * (even + r * odd))) * np.int64(exponent).view(np.float64)
