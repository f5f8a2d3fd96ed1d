"""The rows that a user gives: inputs, responses, and what is said of their noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..inputs.columns import aligned, as_frame, standard_errors
from ..inputs.runs import Runs, as_runs
from ..support import checks
from ..support.aliases import Response, Table
from .options import Noise

NoiseKind = Literal["exact", "known", "estimate", "varying"]


@dataclass(frozen=True, eq=False)
class Observations:
    """A checked table, with a row for each replicate."""

    inputs: Runs
    y: np.ndarray
    name: str
    noise: NoiseKind = "exact"
    se: np.ndarray | None = None  # Known standard errors.
    noise_shares: np.ndarray | None = None  # Each row's variance, as a share of an estimated one.

    @property
    def estimates_noise(self) -> bool:
        return self.noise in ("estimate", "varying")

    @property
    def variances(self) -> np.ndarray:
        """Known, or as shares of the estimated one; zero for a row without noise."""
        if self.estimates_noise:
            return np.ones(len(self.y)) if self.noise_shares is None else self.noise_shares
        return np.zeros(len(self.y)) if self.se is None else self.se**2

    def with_noise(self, noise: Noise) -> Observations:
        """Under this ``noise=`` argument."""
        exact = Observations(self.inputs, self.y, self.name)
        if noise is None:
            return exact
        if isinstance(noise, str | bool):
            checks.choice(noise, "noise, unless None or a standard error,", ["estimate", "varying"])
            return replace(exact, noise="varying" if noise == "varying" else "estimate")
        return replace(exact, noise="known", se=standard_errors(noise, self.inputs.index))

    def take(self, rows: np.ndarray) -> Observations:
        return replace(
            self,
            inputs=self.inputs.take(rows),
            y=self.y[rows],
            se=None if self.se is None else self.se[rows],
            noise_shares=None if self.noise_shares is None else self.noise_shares[rows],
        )


def read_observations(X: Table, y: Response, noise: Noise) -> Observations:
    inputs, name = as_runs(as_frame(X)), getattr(y, "name", None)
    values = aligned(y, inputs.index, "y")
    return Observations(inputs, values, "y" if name is None else str(name)).with_noise(noise)
