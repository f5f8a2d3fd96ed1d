"""Keeping compiled code on disk. This alone uses names that Numba has not made public."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher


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
        del self._cache_file._source_stamp  # That raises if Numba has renamed it.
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


def attach(dispatcher: Dispatcher, function: Callable[..., object]) -> None:
    """An AttributeError or a TypeError means that Numba has changed."""
    if not hasattr(dispatcher, "_cache"):
        raise AttributeError("_cache")
    with suppress(RuntimeError, OSError):  # There is no folder to write to.
        dispatcher._cache = _PackageCache(function)
