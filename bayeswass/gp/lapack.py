"""SciPy's LAPACK, callable in place from compiled code.

The routines are linked by name, which lets Numba cache their callers on disk. Every ``f`` is a
C-ordered square array whose upper triangle holds the transpose of a lower-triangular matrix F, or
half of a symmetric one. Only its leading block of the size in question is touched.
"""

from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from .._runtime import compiled


def _link(library: str, name: str, arguments: int) -> Any:
    symbol = f"bayeswass_{name}"
    add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * arguments))


_potrf = _link("lapack", "dpotrf", 5)
_potri = _link("lapack", "dpotri", 5)
_trsm = _link("blas", "dtrsm", 11)
_syrk = _link("blas", "dsyrk", 10)
_L, _R, _N, _T = (np.array([ord(letter)], np.uint8) for letter in "LRNT")
_PLUS, _MINUS = np.ones(1), -np.ones(1)


@compiled
def _sizes(a: int, b: int, c: int) -> np.ndarray:
    sizes = np.empty(3, np.int32)
    sizes[0], sizes[1], sizes[2] = a, b, c
    return sizes


@compiled
def cholesky(f: np.ndarray, n: int) -> bool:
    """Replace a symmetric block by its factor, and say whether it was positive definite."""
    s = _sizes(n, len(f), len(f))
    _potrf(_L.ctypes, s.ctypes, f.ctypes, s[1:].ctypes, s[2:].ctypes)
    return s[2] == 0


@compiled
def invert_less(f: np.ndarray, rows: np.ndarray) -> None:
    """Replace the factor F by ``inv(F F') - rows' rows``."""
    s = _sizes(rows.shape[1], len(f), len(rows))
    n, stride, k = s.ctypes, s[1:].ctypes, s[2:].ctypes
    _potri(_L.ctypes, n, f.ctypes, stride, np.empty(1, np.int32).ctypes)
    _syrk(_L.ctypes, _N.ctypes, n, k, _MINUS.ctypes, rows.ctypes, n, _PLUS.ctypes, f.ctypes, stride)


@compiled
def solve(f: np.ndarray, b: np.ndarray, by_row: bool, transposed: bool) -> None:
    """Replace each row of ``b``, or each column, by ``inv(F)`` or ``inv(F')`` times it."""
    s = _sizes(b.shape[1], len(b), len(f))
    m, n, stride = s.ctypes, s[1:].ctypes, s[2:].ctypes
    side = (_L if by_row else _R).ctypes
    turn = (_T if by_row == transposed else _N).ctypes
    _trsm(side, _L.ctypes, turn, _N.ctypes, m, n, _PLUS.ctypes, f.ctypes, stride, b.ctypes, m)
