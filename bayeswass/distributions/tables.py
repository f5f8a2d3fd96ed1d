"""Tables of runs: checking them once, and holding them in the form that the algebra needs."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .distances import between, pack
from .distribution import Distribution, as_distribution


@dataclass(frozen=True, eq=False)
class Runs:
    """A checked table."""

    columns: tuple[Hashable, ...]
    index: pd.Index
    numbers: dict[Hashable, np.ndarray]
    distributions: dict[Hashable, list[Distribution]]

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: slice | np.ndarray) -> Runs:
        at = np.arange(len(self))[rows]
        return Runs(
            self.columns,
            self.index[at],
            {name: column[at] for name, column in self.numbers.items()},
            {name: [column[i] for i in at] for name, column in self.distributions.items()},
        )

    def frame(self) -> pd.DataFrame:
        data: dict[Hashable, Any] = {**self.numbers, **self.distributions}
        return pd.DataFrame({name: data[name] for name in self.columns}, index=self.index)


def squared_distances(a: Runs, b: Runs) -> np.ndarray:
    """Shape (inputs of a, runs of a, runs of b); zero for an input that ``b`` lacks."""
    out = np.zeros((len(a.columns), len(a), len(b)))
    for matrix, name in zip(out, a.columns):
        if name in b.numbers:
            np.subtract.outer(a.numbers[name], b.numbers[name], out=matrix)
        elif name in b.distributions:
            matrix[:] = between(pack(a.distributions[name]), pack(b.distributions[name]))
    return np.square(out, out=out)


def as_frame(X: Any) -> pd.DataFrame:
    if isinstance(X, Mapping):
        X = pd.DataFrame(X)
    if not isinstance(X, pd.DataFrame):
        raise TypeError(
            f"A table of runs is a pandas DataFrame with a column for each input, not a "
            f"{type(X).__name__}. For a single row, use X.iloc[[i]]."
        )
    if X.columns.has_duplicates:
        repeated = listing(X.columns[X.columns.duplicated()].unique())
        raise ValueError(f"The table has more than one column named {repeated}; rename them.")
    return X


def as_runs(X: Any, like: Runs | None = None, without: Sequence[Hashable] = ()) -> Runs:
    """Check a table. With ``like``, pick that table's columns by name, less those ``without``."""
    X = as_frame(X)
    columns = tuple(X.columns if like is None else (c for c in like.columns if c not in without))
    if like is None and not columns:
        raise ValueError("The table has no columns; it needs at least one input.")
    if missing := [name for name in columns if name not in X.columns]:
        raise ValueError(f"The table lacks column {listing(missing)}; it has {listing(X.columns)}.")
    numbers, distributions = {}, {}
    for name in columns:
        if holds_objects(X[name]) if like is None else name in like.distributions:
            distributions[name] = distribution_column(X[name], name)
        else:
            numbers[name] = finite(X[name], f"Column {name!r}")
    return Runs(columns, X.index, numbers, distributions)


def holds_objects(column: pd.Series) -> bool:
    return column.dtype == object and not all(pd.api.types.is_scalar(cell) for cell in column)


def distribution_column(column: pd.Series, name: Hashable) -> list[Distribution]:
    cells, converted = list(column), {}
    for row, cell in zip(column.index, cells):
        if id(cell) not in converted:
            converted[id(cell)] = as_distribution(cell, f"Column {name!r}, row {row!r}")
    return [converted[id(cell)] for cell in cells]


def finite(column: pd.Series, label: str) -> np.ndarray:
    """A column as floats, or an error that names the rows at fault."""
    if column.dtype.kind not in "biuf":
        for row, cell in column.items():
            if not isinstance(cell, Real | np.bool_) and cell is not None and cell is not pd.NA:
                raise ValueError(
                    f"{label}, row {row!r}, holds {cell!r} where a number belongs. "
                    "Convert the column to numbers, or drop it."
                )
    values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if not np.isfinite(values).all():
        rows = listing(column.index[~np.isfinite(values)])
        raise ValueError(f"{label} is NaN or infinite in row {rows}. Fill in or drop those rows.")
    return values


def aligned(values: Any, index: pd.Index, name: str) -> np.ndarray:
    """One finite number for each run. A Series is matched by its index, anything else by order."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if not isinstance(values, pd.Series):
        array = np.asarray(values, dtype=object)
        if array.shape not in ((len(index),), (len(index), 1)):
            raise ValueError(
                f"{name} needs one number for each of the {len(index)} runs, but has shape "
                f"{array.shape}."
            )
        values = pd.Series(array.ravel(), index=index, dtype=object)
    elif not values.index.equals(index):
        unique = values.index.is_unique and index.is_unique
        if not (unique and len(values) == len(index) and index.isin(values.index).all()):
            raise ValueError(
                f"The index of {name} ({len(values)} rows) does not match that of the table "
                f"({len(index)} rows). Reindex it, or pass {name}.to_numpy() to match by position."
            )
        values = values.reindex(index)
    return finite(values, name)


def standard_errors(noise: Any, index: pd.Index) -> np.ndarray:
    """A known ``noise=`` argument, as one standard deviation for each row."""
    se = aligned([noise] * len(index) if np.ndim(noise) == 0 else noise, index, "noise")
    if (se < 0).any():
        raise ValueError(
            f"noise is a standard error, but is negative in row {listing(index[se < 0])}."
        )
    return se
