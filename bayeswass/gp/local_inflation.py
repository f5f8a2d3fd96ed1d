"""A factor on the surface's predictive sd that changes smoothly with the inputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..inputs.kind import Arrays
from ..support.aliases import Tensor

_PREFIX = "inflation_"
_DIMENSIONS = "inflation_feature", "inflation_run", "inflation_run"


class LocalInflation(NamedTuple):
    """A kernel-weighted geometric mean of its values at some of the training runs."""

    theta: np.ndarray  # The kernel is exp(-theta' d^2).
    runs: np.ndarray
    log_factors: np.ndarray

    def at(self, squared: np.ndarray | Sequence[Tensor], library: ModuleType = np) -> Tensor:
        """From each feature's squared distances (training runs, m), as arrays or in PyTensor."""
        distances: Tensor = sum(theta * each for theta, each in zip(self.theta, squared))
        weights = library.exp(distances[self.runs].min(axis=0) - distances[self.runs])
        return library.exp(library.dot(self.log_factors, weights) / weights.sum(axis=0))

    def to_arrays(self) -> Arrays:
        return {_PREFIX + name: pair for name, pair in zip(self._fields, zip(_DIMENSIONS, self))}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> LocalInflation | None:
        if _PREFIX + "theta" not in arrays:
            return None
        return cls._make(arrays[_PREFIX + name] for name in cls._fields)


class LocalInflations:
    """Those of several processes with the same held-out runs, all at once and with a gradient."""

    def __init__(self, inflations: Sequence[LocalInflation]) -> None:
        self._theta, (self._runs, *_), self._log_factors = map(np.array, zip(*inflations))

    def __call__(
        self, squared: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The factors (processes, m), and a map from their gradient to that in the distances.

        That is summed over the new runs.
        """
        distances = (self._theta @ squared.reshape(len(squared), -1)).reshape(
            -1, *squared.shape[1:]
        )
        weights = softmax(-distances[:, self._runs], axis=1)
        logs = self._log_factors[:, None] @ weights
        factors = np.exp(logs[:, 0])

        def pull_back(by_factors: np.ndarray) -> np.ndarray:
            by_distances = weights * (logs - self._log_factors[..., None])
            gradient = np.zeros(squared.shape[:2])
            by_run = (by_distances @ (by_factors * factors)[..., None])[..., 0]
            gradient[:, self._runs] = self._theta.T @ by_run
            return gradient

        return factors, pull_back
