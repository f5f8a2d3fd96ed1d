"""The parameters that are optimised or sampled."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..inputs.kind import Arrays

_DIMENSIONS = {"theta": "input", "alpha_scale": "alpha", "alpha_decay": "alpha"}


class Hyperparameters(NamedTuple):
    """One row for each of S draws."""

    theta: np.ndarray  # (S, features)
    sigma2: np.ndarray
    noise: np.ndarray  # The estimated sd, or zero.
    alpha_scale: np.ndarray  # (S, learned alphas)
    alpha_decay: np.ndarray
    sampled: np.ndarray  # (S, coefficients): those with priors that are not Gaussian, else zero.

    def take(self, draws: np.ndarray) -> Hyperparameters:
        return Hyperparameters(*(values[draws] for values in self))

    def to_arrays(self, prefix: str = "") -> Arrays:
        """The first draw, without sampled coefficients, for a saved fit."""
        return {
            prefix + name: (prefix + _DIMENSIONS[name] if name in _DIMENSIONS else (), values[0])
            for name, values in self._asdict().items()
            if values.size and name != "sampled"
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], prefix: str = "") -> Hyperparameters:
        required = [arrays[prefix + name] for name in ("theta", "sigma2", "noise")]
        alphas = [arrays.get(prefix + name, np.empty(0)) for name in ("alpha_scale", "alpha_decay")]
        return cls._make(np.array([values]) for values in [*required, *alphas, np.zeros(1)])
