"""The rows that a user gives: inputs, responses, and what is said of their noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..inputs.columns import as_frame, finite, is_boolean, matched_rows, standard_errors
from ..inputs.runs import Runs, as_runs
from ..support import checks
from ..support.aliases import Response, Table
from ..support.messages import Message, Option, in_rows
from .options import Missing, ModelOptions, Noise

NoiseKind = Literal["exact", "known", "estimate", "varying"]


@dataclass(frozen=True, eq=False)
class Observations:
    """A checked table, with a row for each replicate. Until `without_missing`, y may be NaN."""

    inputs: Runs
    y: np.ndarray
    name: str
    noise: NoiseKind = "exact"
    se: np.ndarray | None = None  # Known standard errors.
    noise_shares: np.ndarray | None = None  # Each row's variance, as a share of an estimated one.
    is_boolean: bool = False  # Whether y was given as truth values.

    @property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.y)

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
        exact = Observations(self.inputs, self.y, self.name, is_boolean=self.is_boolean)
        if noise is None:
            return exact
        if isinstance(noise, str | bool):
            checks.choice(noise, "noise, unless None or a standard error,", ["estimate", "varying"])
            return replace(exact, noise="varying" if noise == "varying" else "estimate")
        index = self.inputs.index
        if np.ndim(noise) and not self.present.all():  # A missing response needs no error.
            noise = matched_rows(noise, index, "noise").where(self.present, 0.0)
        return replace(exact, noise="known", se=standard_errors(noise, index))

    def without_missing(self, missing: Missing, label: str = "y") -> Observations:
        if self.present.all():
            return self
        if missing == "error":
            raise ValueError(
                Message(
                    "{label} is NaN or infinite {rows}. Fill in or drop those rows, or pass "
                    "{skip} to leave empty ones out, or {failed} to learn where runs fail.",
                    label=label,
                    rows=in_rows(self.inputs.index[~self.present]),
                    skip=Option("missing", "skip"),
                    failed=Option("missing", "failed"),
                )
            )
        if not self.present.any():
            raise ValueError(f"{label} is empty in every row.")
        return self.take(np.flatnonzero(self.present))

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
    column = matched_rows(y, inputs.index, "y")
    values, name = finite(column, "y", gaps=True), "y" if name is None else str(name)
    return Observations(inputs, values, name, is_boolean=is_boolean(column)).with_noise(noise)


def with_family_of(observations: Observations, options: ModelOptions) -> ModelOptions:
    """Truth values are a yes-or-no response."""
    is_plain = options.family == "normal" and options.transform in (None, "auto")
    return replace(options, family="binomial") if observations.is_boolean and is_plain else options
