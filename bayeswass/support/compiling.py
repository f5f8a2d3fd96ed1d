"""The decorators that compile a function with Numba, and keep the result on disk."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, update_wrapper
from pathlib import Path
from typing import Generic, ParamSpec, TypeVar

import numba
from numba.core.caching import FunctionCache
from numba.extending import typeof_impl

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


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

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _stamp()

    def load_overload(self, signature: object, context: object) -> object:
        try:
            found = super().load_overload(signature, context)
        except (AttributeError, ImportError):  # An earlier version's index names a type now gone.
            found = None
            with suppress(OSError):
                self.flush()
        if found is None:
            _announce()
        return found

    def save_overload(self, signature: object, result: object) -> None:
        with suppress(OSError):
            super().save_overload(signature, result)


class Compiled(Generic[_Arguments, _Result]):
    """A compiled function, which lets Ctrl-C through as itself.

    Numba wraps an interrupt in a SystemError if it lands while a result is handed back.
    """

    def __init__(self, function: Callable[_Arguments, _Result], **options: object) -> None:
        self.dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
        with suppress(RuntimeError, OSError):  # There is no folder to write to.
            self.dispatcher._cache = _PackageCache(function)
        update_wrapper(self, function)

    def __call__(self, *arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        try:
            return self.dispatcher(*arguments, **keywords)
        except SystemError as error:
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if isinstance(cause, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise


@typeof_impl.register(Compiled)
def _typeof_compiled(function: Compiled, context: object) -> object:
    """Compiled code calls the dispatcher directly."""
    return numba.typeof(function.dispatcher)


# Each decorator states its `fastmath`. Left unset, Numba would take it from whichever caller is
# compiled first, and rounding, and so a seeded design, would depend on the order of the calls.


def compiled(function: Callable[_Arguments, _Result]) -> Compiled[_Arguments, _Result]:
    """Sums may be reordered so that they vectorise; NaN and infinity keep their meaning."""
    return Compiled(function, fastmath={"reassoc", "contract"})


def compiled_strictly(function: Callable[_Arguments, _Result]) -> Compiled[_Arguments, _Result]:
    """For code that relies on the order of its operations."""
    return Compiled(function, fastmath=False)


def compiled_exactly(function: Callable[_Arguments, _Result]) -> Compiled[_Arguments, _Result]:
    """The same, but with fused multiply-adds, and pasted into its caller."""
    return Compiled(function, fastmath={"contract"}, forceinline=True)


# For a helper that takes a function, which must be pasted into its caller to be cached.
inlined = numba.njit(inline="always")
