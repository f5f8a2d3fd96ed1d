"""A factor on the surface's predictive sd that changes smoothly with the inputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..inputs.kind import Arrays

_PREFIX = "inflation_"
_DIMENSIONS = "inflation_feature", "inflation_run", "inflation_run"


class LocalInflation(NamedTuple):
    """A kernel-weighted geometric mean of its values at some of the training runs."""

    theta: np.ndarray  # The kernel is exp(-theta' d^2).
    runs: np.ndarray
    log_factors: np.ndarray

    def at(self, squared: np.ndarray | Sequence[Any], library: ModuleType = np) -> Any:
        """From each feature's squared distances (training runs, m), as arrays or in PyTensor."""
        return library.exp(library.dot(self.log_factors, self._weights(squared, library)))

    def pull_back(self, squared: np.ndarray, by_factors: np.ndarray) -> np.ndarray:
        """The gradient in the squared distances, summed over the new runs."""
        weights = self._weights(squared, np)
        mean = self.log_factors @ weights
        by_run = (weights * (mean - self.log_factors[:, None])) @ (by_factors * np.exp(mean))
        gradient = np.zeros(squared.shape[:2])
        gradient[:, self.runs] = np.outer(self.theta, by_run)
        return gradient

    def to_arrays(self) -> Arrays:
        return {_PREFIX + name: pair for name, pair in zip(self._fields, zip(_DIMENSIONS, self))}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> LocalInflation | None:
        if _PREFIX + "theta" not in arrays:
            return None
        return cls._make(arrays[_PREFIX + name] for name in cls._fields)

    def _weights(self, squared: np.ndarray | Sequence[Any], library: ModuleType) -> Any:
        distances: Any = sum(theta * each for theta, each in zip(self.theta, squared))
        weights = library.exp(distances[self.runs].min(axis=0) - distances[self.runs])
        return weights / weights.sum(axis=0)
