"""A number as an input. Its distance is the difference, and the trend's g sees it as it is."""

from collections.abc import Hashable, Mapping
from types import ModuleType
from typing import ClassVar

import numpy as np
import pandas as pd

from ..support.aliases import Tensor
from .columns import finite, holds_objects
from .kind import Arrays, Basis, Input, InputTerms


class NumberInput(Input):
    noun: ClassVar[str] = "number"
    stored_as: ClassVar[str] = "number"

    @staticmethod
    def recognises(column: pd.Series) -> bool:
        return not holds_objects(column)

    @staticmethod
    def read(column: pd.Series, name: Hashable) -> np.ndarray:
        return finite(column, f"Column {name!r}")

    @staticmethod
    def store(values: np.ndarray) -> Arrays:
        return {"number": ("row", values)}

    @staticmethod
    def restore(arrays: Mapping[str, np.ndarray]) -> np.ndarray:
        return arrays["number"]

    @staticmethod
    def locate(values: np.ndarray) -> np.ndarray:
        return values

    @staticmethod
    def positive(values: np.ndarray) -> np.ndarray:
        return values > 0

    @staticmethod
    def log(values: np.ndarray) -> np.ndarray:
        return np.log(values)

    @staticmethod
    def suits_log(values: np.ndarray) -> bool:
        """They must span a wide ratio, and be skewed or else stay well clear of zero."""
        low, median, high = np.quantile(values, [0, 0.5, 1])
        levels = len(np.unique(values))
        is_clear_of_zero = low > 3 * (high - low) / max(levels, 10)
        is_skewed = median - low < (high - low) / 6
        return bool(low > 0 and high > 2 * low and levels > 2 and (is_clear_of_zero or is_skewed))

    def __init__(self, name: Hashable, training: np.ndarray, *, learned: bool) -> None:
        self.training = training

    def embed(self, values: np.ndarray) -> np.ndarray:
        return values

    def squared(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        gaps = np.subtract.outer(a, b)
        return np.square(gaps, out=gaps)[None]

    def covariate(self, values: np.ndarray) -> np.ndarray:
        return values

    def free(self, basis: Basis | None, grid: np.ndarray) -> "FreeNumber":
        return FreeNumber(self.training)


class FreeNumber:
    """See `kind.FreeInput`. The vector holds one number for each new run, or one for them all."""

    def __init__(self, training: np.ndarray) -> None:
        self._training = training[:, None]

    def terms(self, value: Tensor, library: ModuleType = np) -> InputTerms:
        gaps = value - self._training
        return InputTerms([gaps**2], covariate=value, workings=gaps)

    def among(self, value: Tensor, library: ModuleType = np) -> list[Tensor]:
        return [(value[:, None] - value) ** 2]

    def gradient(self, value: np.ndarray, terms: InputTerms, by: InputTerms) -> np.ndarray:
        return 2 * by.squared[0] @ terms.workings + by.covariate
