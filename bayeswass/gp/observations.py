"""The rows that a user gives, and the distinct runs that they amount to."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import squareform

from ..inputs.columns import aligned, as_frame, standard_errors
from ..inputs.geometry import SAME, Geometry
from ..inputs.runs import Runs, as_runs
from ..support import checks

MOST_RUNS = 10_000
LEAST_DF = 3  # With fewer degrees of freedom the predictive t has no variance.
_MOST_DISTANCES = 10**9
_ROUNDED = 1e-10  # Of the mean squared distance. Nearer runs are copies, if their responses agree.


@dataclass(frozen=True, eq=False)
class Rows:
    """The table as given, checked."""

    table: Runs
    y: np.ndarray
    name: str
    se: np.ndarray | None  # Known standard errors.
    estimated: bool  # Whether the noise is to be learned.

    @property
    def exact(self) -> bool:
        return self.se is None and not self.estimated


def read_rows(X: Any, y: Any, noise: Any) -> Rows:
    X = as_frame(X)
    _check_size(*X.shape)
    table, response = as_runs(X), aligned(y, X.index, "y")
    name = "y" if getattr(y, "name", None) is None else str(y.name)
    if isinstance(noise, str | bool):
        checks.choice(noise, "noise, unless None or a standard error,", ["estimate"])
        return Rows(table, response, name, se=None, estimated=True)
    se = None if noise is None else standard_errors(noise, X.index)
    return Rows(table, response, name, se=se, estimated=False)


def first_copies(rows: Rows, geometry: Geometry, edition: int) -> np.ndarray:
    """For each row, the first row that it merely repeats, or itself."""
    apart, y = (1 / geometry.reach) @ geometry.pairs, rows.y
    limit = SAME if edition == 1 else _ROUNDED
    if rows.estimated or not (apart < limit).any():
        return np.arange(len(y))
    exact = np.ones(len(y), dtype=bool) if rows.se is None else rows.se == 0
    near = squareform(apart < limit) & exact & exact[:, None]
    np.fill_diagonal(near, True)
    first = near.argmax(axis=1)
    gap = np.where(first < np.arange(len(y)), squareform(apart)[first, np.arange(len(y))], 0)
    slack = (1e-7 + 100 * np.sqrt(gap)) * y.std() + np.minimum(1e-7 * np.abs(y), 1e-3 * y.std())
    differs = np.abs(y - y[first]) > slack + 1e-15 * np.abs(y)
    clashes = np.flatnonzero(differs)
    if clashes.size:
        group = first == first[clashes[0]]
        raise ValueError(
            f"Rows {checks.listing(rows.table.index[group])} have the same inputs but "
            f"different responses ({checks.listing(rows.y[group])}), so they cannot be "
            'interpolated. Pass noise="estimate", or the standard errors.'
        )
    while (first[first] != first).any():  # A copy of a copy.
        first = first[first]
    return first


def _check_size(n: int, inputs: int) -> None:
    if n < LEAST_DF:
        raise ValueError(
            f"Too few runs: there are {n}, but a model needs at least {LEAST_DF}, and one more "
            "for each term of its trend."
        )
    if n > MOST_RUNS:
        raise ValueError(f"{n:,} runs are over the limit of {MOST_RUNS:,}; fit a subset.")
    if inputs * n * (n - 1) // 2 > _MOST_DISTANCES:
        raise ValueError(
            f"{n:,} runs of {inputs} inputs are over the limit of {_MOST_DISTANCES:,} distances; "
            "use fewer runs or inputs."
        )
