"""The decorators that compile a function with Numba, and keep the result on disk."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache


@cache
def _stamp() -> bytes:
    """A hash of the whole package."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


@cache
def _announce() -> None:
    """Once, and only where someone is watching."""
    if "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()):
        print("bayeswass is compiling; later uses will be quicker.", file=sys.stderr)


class _PackageCache(FunctionCache):
    """Numba's own cache watches only a function's file, and so misses a change to a callee."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _stamp()

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = super().load_overload(signature, context)
        if found is None:
            _announce()
        return found

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, result)


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
        with suppress(RuntimeError, OSError):  # There is no folder to write to.
            dispatcher._cache = _PackageCache(function)
        return dispatcher

    return decorate


# Each decorator states its `fastmath`. Left unset, Numba would take it from whichever caller is
# compiled first, and rounding, and so a seeded design, would depend on the order of the calls.

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
compiled = _compiler(fastmath={"reassoc", "contract"})
# For code that relies on the order of its operations.
compiled_strictly = _compiler(fastmath=False)
# The same, but with fused multiply-adds, and pasted into its caller.
compiled_exactly = _compiler(fastmath={"contract"}, forceinline=True)
# For a helper that takes a function, which must be pasted into its caller to be cached.
inlined = numba.njit(inline="always")
