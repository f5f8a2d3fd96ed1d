"""The rows that a user gives, and the distinct runs that they amount to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform

from ..inputs.columns import aligned, as_frame, standard_errors
from ..inputs.geometry import SAME, Geometry
from ..inputs.runs import Runs, as_runs
from ..support import checks
from ..support.messages import listing

MOST_RUNS = 10_000
LEAST_DF = 3  # With fewer degrees of freedom the predictive t has no variance.
_MOST_DISTANCES = 10**9
_ROUNDED = 1e-10  # Of the mean squared distance: nearer runs are copies of one another.


class Clash(ValueError):
    """Runs that are to be interpolated disagree."""


@dataclass(frozen=True, eq=False)
class Rows:
    """The table as given, checked."""

    table: Runs
    y: np.ndarray
    name: str
    se: np.ndarray | None = None  # Known standard errors.
    estimated: bool = False  # Whether the noise is to be learned.
    varying: bool = False  # Whether it is to be learned as a function of the inputs.
    shape: np.ndarray | None = None  # Each row's variance, as a share of the learned one.

    @property
    def exact(self) -> bool:
        return self.se is None and not self.estimated

    @property
    def variances(self) -> np.ndarray:
        """Known, or as shares of the learned one; zero for a row without noise."""
        if self.estimated:
            return np.ones(len(self.y)) if self.shape is None else self.shape
        return np.zeros(len(self.y)) if self.se is None else self.se**2

    def with_noise(self, noise: Any) -> Rows:
        """Under this ``noise=`` argument."""
        if not isinstance(noise, str | bool):
            se = None if noise is None else standard_errors(noise, self.table.index)
            return Rows(self.table, self.y, self.name, se=se)
        checks.choice(noise, "noise, unless None or a standard error,", ["estimate", "varying"])
        return Rows(self.table, self.y, self.name, estimated=True, varying=noise == "varying")

    def take(self, rows: np.ndarray) -> Rows:
        se, shape = (None if own is None else own[rows] for own in (self.se, self.shape))
        return replace(self, table=self.table.take(rows), y=self.y[rows], se=se, shape=shape)


def read_rows(X: Any, y: Any, noise: Any) -> Rows:
    table = as_runs(as_frame(X))
    name = "y" if getattr(y, "name", None) is None else str(y.name)
    return Rows(table, aligned(y, table.index, "y"), name).with_noise(noise)


class Grouping(NamedTuple):
    geometry: Geometry  # Of the distinct runs.
    source: np.ndarray  # Which of them each row is.


def group(rows: Rows, measure: Callable[[Runs], Geometry], *, rounded: bool) -> Grouping:
    """Find the distinct runs. With ``rounded``, copies need not be exact."""
    first, source = rows.table.distinct()
    check_size(len(first), len(rows.table.columns), len(source))
    geometry = measure(rows.table.take(first))
    near = (1 / geometry.mean_squared) @ geometry.pairs < (_ROUNDED if rounded else SAME)
    if near.any():
        copied = (squareform(near) | np.eye(len(first), dtype=bool)).argmax(axis=1)
        while (copied[copied] != copied).any():  # A copy of a copy.
            copied = copied[copied]
        kept, merged = np.unique(copied, return_inverse=True)
        geometry, source = geometry.take(kept), merged[source]
    if len(geometry.runs) < len(source):
        geometry.set_scales(np.bincount(source, _counted(rows, source)))
    return Grouping(geometry, source)


class Averages(NamedTuple):
    """The sufficient statistics of each distinct run. Variances are those of `Rows.variances`."""

    y: np.ndarray  # The mean, weighted by precision.
    variance: np.ndarray  # Of that mean.
    df: np.ndarray  # The degrees of freedom of the scatter about it,
    ss: np.ndarray  # its sum of squares over the rows' variances,
    constant: np.ndarray  # and the rest of its log density.

    def take(self, runs: np.ndarray) -> Averages:
        return Averages(*(own[runs] for own in self))

    def without_copies(self) -> Averages:
        """Repeats that agree are copies, which do not show that a learned noise is zero.

        The exception is a design that replicates most runs, some of which do scatter.
        """
        agree = self.ss <= self.df * 1e-12 * self.y.var()
        if not agree.all() and np.mean(self.df > 0) > 0.5:
            return self
        scatter = (np.where(agree, 0.0, own) for own in (self.df, self.ss, self.constant))
        return Averages(self.y, self.variance * (1 + agree * self.df), *scatter)

    def scatter_logpdf(self, noise: np.ndarray | float) -> np.ndarray:
        """The log density of each run's rows given their mean; ``noise`` is one if it is known."""
        return self.constant - self.df * np.log(noise) - self.ss / (2 * np.square(noise))


def average(rows: Rows, source: np.ndarray) -> Averages:
    variances, first = rows.variances, np.unique(source, return_index=True)[1]
    if len(first) == len(source):
        return Averages(rows.y, variances, *np.zeros((3, len(first))))
    noisy = variances > 0
    precision = np.divide(1, variances, out=np.zeros(len(source)), where=noisy)
    total = np.bincount(source, precision)
    variance = np.divide(1, total, out=np.zeros(len(first)), where=total > 0)
    y = rows.y[first] + variance * np.bincount(source, precision * (rows.y - rows.y[first][source]))

    exact = np.flatnonzero(~noisy)[::-1]  # Backward, so that the first of a run is set last.
    y[source[exact]], variance[source[exact]] = rows.y[exact], 0
    _check_agreement(rows, source, np.where(noisy, 0, rows.y - y[source]))

    df = np.bincount(source, noisy) - (variance > 0)
    ss = np.bincount(source, precision * (rows.y - y[source]) ** 2)
    logs = np.bincount(source, np.log(np.where(noisy, variances, 1))) - np.log(
        variance + (variance == 0)
    )
    return Averages(y, variance, df, ss, -(df * np.log(2 * np.pi) + logs) / 2)


def counted(rows: Rows, source: np.ndarray) -> np.ndarray:
    """The places of the rows that carry information: all but repeats of an exact row."""
    return np.flatnonzero(_counted(rows, source))


def _counted(rows: Rows, source: np.ndarray) -> np.ndarray:
    exact = rows.variances == 0
    return ~(exact & pd.Series(np.where(exact, source, -1)).duplicated().to_numpy())


def _check_agreement(rows: Rows, source: np.ndarray, gaps: np.ndarray) -> None:
    """Exact copies must agree to rounding error, and rounded ones as well as their inputs do."""
    y, exactly = rows.y, rows.table.distinct()[1]
    identical = pd.Series(exactly).groupby(source).transform("nunique").to_numpy() == 1
    slack = np.where(identical, 1e-7, 1e-3) * y.std() + np.minimum(1e-7 * np.abs(y), 1e-3 * y.std())
    clashes = np.flatnonzero(np.abs(gaps) > slack + 1e-15 * np.abs(y))
    if clashes.size:
        same = source == source[clashes[0]]
        raise Clash(
            f"Rows {listing(rows.table.index[same])} have the same inputs but "
            f"different responses ({listing(y[same])}), so they cannot be "
            'interpolated. Pass noise="estimate", or the standard errors.'
        )


def check_size(n: int, inputs: int, rows: int) -> None:
    if rows < LEAST_DF:
        raise ValueError(
            f"Too few runs: there are {rows}, but a model needs at least {LEAST_DF}, and one more "
            "for each term of its trend."
        )
    if n > MOST_RUNS:
        raise ValueError(f"{n:,} distinct runs are over the limit of {MOST_RUNS:,}; fit a subset.")
    if inputs * n * (n - 1) // 2 > _MOST_DISTANCES:
        raise ValueError(
            f"{n:,} runs of {inputs} inputs are over the limit of {_MOST_DISTANCES:,} distances; "
            "use fewer runs or inputs."
        )
