"""Any input on a log scale: its kind sees the logarithms of its values."""

from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ..support.aliases import Tensor
from ..support.messages import Message, Option, Phrase, in_rows
from .kind import Basis, BasisChoice, FreeInput, Input, InputTerms
from .quantiles import interpolation_matrix

_FINER = 4  # Pieces of an unknown's log quantiles, for each piece of its quantiles.


def check_positive(kind: type[Input], name: Hashable, values: np.ndarray, index: pd.Index) -> None:
    positive = kind.positive(values)
    if not positive.all():
        raise ValueError(
            Message(
                "Input {name!r} is on a log scale, but this {noun} has no logarithm {rows}. Only "
                "positive numbers, and distributions of them, have one. For others, fit with this "
                "input left out of {option}, which {chooser} otherwise chooses.",
                name=name,
                noun=kind.noun,
                rows=in_rows(index[~positive]),
                option=Option("log"),
                chooser=Phrase("emulate", "--auto"),
            )
        )


class LogInput:
    """An instance of `kind.Input`, around another."""

    def __init__(
        self, kind: type[Input], name: Hashable, values: np.ndarray, learned: bool
    ) -> None:
        self._name = name
        self._kind = kind
        self._log = kind.log
        self._inner = kind(name, kind.log(values), learned=learned)
        self.features = self._inner.features
        self.prior_offsets = self._inner.prior_offsets
        self.has_basis = self._inner.has_basis
        self.is_ordered = self._inner.is_ordered
        self.squared = self._inner.squared

    def admit(self, values: np.ndarray, index: pd.Index) -> np.ndarray:
        check_positive(self._kind, self._name, values, index)
        return values

    def locate(self, values: np.ndarray) -> np.ndarray:
        return self._inner.locate(self._log(values))

    def embed(self, values: np.ndarray) -> Any:
        return self._inner.embed(self._log(values))

    def covariate(self, values: np.ndarray) -> np.ndarray | None:
        return None if self.has_basis else self._inner.covariate(self._log(values))

    def basis(self, choice: BasisChoice) -> "_LoggedBasis":
        return _LoggedBasis(self._inner.basis(choice), self._log)

    def grid(self, size: int) -> np.ndarray:
        return np.exp(self._inner.grid(size))

    def free(self, basis: "_LoggedBasis | None", grid: np.ndarray) -> FreeInput:
        if not self.has_basis or len(grid) < 2:
            return _LoggedFree(self._inner.free(None, grid), None)
        # A straight piece is curved on a log scale, and endless if it starts at zero.
        pieces = np.linspace(0, len(grid) - 1, _FINER * (len(grid) - 1) + 1)
        finer = np.interp(pieces, range(len(grid)), grid)
        finer = np.insert(finer, 1, finer[1] * np.array([0.05, 0.2, 0.5]))
        levels = finer.clip(0.135 * finer[1])
        inner_basis = None if basis is None else basis.inner
        return _LoggedFree(self._inner.free(inner_basis, finer), interpolation_matrix(levels, grid))


class _LoggedBasis:
    def __init__(self, inner: Basis, log: Callable[[np.ndarray], np.ndarray]) -> None:
        self.inner, self._log = inner, log
        self.size = inner.size
        self.knots = inner.knots
        self.directions = inner.directions
        self.orders = inner.orders

    def __call__(self, t: np.ndarray) -> np.ndarray:
        return self.inner(np.log(t))

    def expect(self, values: np.ndarray) -> np.ndarray:
        return self.inner.expect(self._log(values))

    def overshoot(self, values: np.ndarray) -> np.ndarray:
        return self.inner.overshoot(self._log(values))


class _LoggedFree:
    def __init__(self, inner: FreeInput, interpolation: np.ndarray | None) -> None:
        self._inner, self._interpolation = inner, interpolation

    def terms(self, value: Tensor, library: ModuleType = np) -> InputTerms:
        return self._inner.terms(library.log(self._finer(value)), library)

    def among(self, value: Tensor, library: ModuleType = np) -> list[Tensor]:
        return self._inner.among(library.log(self._finer(value)), library)

    def gradient(self, value: np.ndarray, terms: InputTerms, by: InputTerms) -> np.ndarray:
        finer = self._finer(value)
        by_finer = self._inner.gradient(np.log(finer), terms, by) / finer
        return by_finer if self._interpolation is None else by_finer @ self._interpolation

    def _finer(self, value: Tensor) -> Tensor:
        return value if self._interpolation is None else value @ self._interpolation.T
