"""The decorators that compile a function with Numba, and keep the result on disk."""

import warnings
from collections.abc import Callable
from functools import cache, update_wrapper
from typing import Generic, ParamSpec, TypeVar

import numba
from numba.extending import typeof_impl

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _keep_on_disk(dispatcher: Callable[..., object], function: Callable[..., object]) -> None:
    try:
        from .disk_cache import attach

        attach(dispatcher, function)
    except (ImportError, AttributeError, TypeError):
        _warn_of_no_cache()


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        f"bayeswass cannot keep compiled code on disk under Numba {numba.__version__}, and will "
        "compile in every process. Upgrade bayeswass, or install an earlier Numba.",
        stacklevel=1,
    )


class Compiled(Generic[_Arguments, _Result]):
    """A compiled function, which lets Ctrl-C through as itself.

    Numba wraps an interrupt in a SystemError if it lands while a result is handed back.
    """

    def __init__(self, function: Callable[_Arguments, _Result], **options: object) -> None:
        self.dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
        _keep_on_disk(self.dispatcher, function)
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
