"""What a family of noise must state. Its mean response is ``inverse_link(f)``."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ..transforms.inverse_links import InverseLink


class Family(Protocol):
    """A run of mean m has the variance ``dispersion * variance(m)``. Responses start at zero."""

    name: str
    least_dispersion: float  # That of counts or trials that are independent.
    most_dispersion: float

    @property
    def inverse_link(self) -> InverseLink: ...

    def variance(self, mean: np.ndarray) -> np.ndarray: ...

    def log_quasi_likelihood(self, y: np.ndarray, f: np.ndarray) -> np.ndarray:
        """Wedderburn's: the integral of ``(y - m) / variance(m)`` from y to the mean at f."""

    def partial_means(
        self, mean: np.ndarray, variance: np.ndarray, levels: np.ndarray
    ) -> np.ndarray:
        """The integral of a standard distribution's quantile function, up to each level."""
