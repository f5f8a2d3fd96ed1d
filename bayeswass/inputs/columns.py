"""Checks of a table's columns, with errors that name the row."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..distributions.distribution import Distribution, as_distribution
from ..support.checks import unmasked
from ..support.messages import listing


def is_table(X: Any) -> bool:
    """Whether it has named columns, as a dict or a table of pandas, polars or Arrow does."""
    foreign = hasattr(X, "to_pandas") and hasattr(X, "schema")
    return foreign or isinstance(X, Mapping | pd.DataFrame)


def as_frame(X: Any) -> pd.DataFrame:
    """Any table as a DataFrame. A Series, or a dict of single values, is one run."""
    if isinstance(X, pd.Series):
        X = pd.DataFrame([X.to_dict()], index=[0 if X.name is None else X.name])
    elif isinstance(X, Mapping):
        one_run = X and not any(map(pd.api.types.is_list_like, X.values()))
        X = pd.DataFrame({name: [value] if one_run else value for name, value in X.items()})
    elif not is_table(X):
        raise TypeError(
            f"A table of runs is a DataFrame or a dict with a column for each input, not a "
            f"{type(X).__name__}."
        )
    elif not isinstance(X, pd.DataFrame):
        X = X.to_pandas()
    if X.columns.has_duplicates:
        repeated = listing(X.columns[X.columns.duplicated()].unique())
        raise ValueError(f"The table has more than one column named {repeated}; rename them.")
    return X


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
                    "Convert the column to numbers, "
                    + 'make it a category with astype("category"), ' * label.startswith("Column")
                    + "or drop it."
                )
    values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if not np.isfinite(values).all():
        rows = listing(column.index[~np.isfinite(values)])
        raise ValueError(f"{label} is NaN or infinite in row {rows}. Fill in or drop those rows.")
    return values


def aligned(values: Any, index: pd.Index, name: str) -> np.ndarray:
    """One finite number for each run."""
    return finite(matched_rows(values, index, name), name)


def matched_rows(values: Any, index: pd.Index, name: str) -> pd.Series:
    """One value for each run. A Series is matched by its index, anything else by order."""
    if is_table(values) and not isinstance(values, Mapping) and values.shape[1] == 1:
        column = as_frame(values).iloc[:, 0]
        values = column if isinstance(values, pd.DataFrame) else column.to_numpy()
    if not isinstance(values, pd.Series):
        array = np.asarray(unmasked(values), dtype=object)
        if array.shape not in ((len(index),), (len(index), 1)):
            several = array.ndim == 2 and name == "y" and len(array) == len(index)
            raise ValueError(
                f"{name} needs one number for each of the {len(index)} runs, but has shape "
                f"{array.shape}." + " For several outputs, use MultiOutputGP or emulate." * several
            )
        return pd.Series(array.ravel(), index=index, dtype=object)
    if values.index.equals(index):
        return values
    unique = values.index.is_unique and index.is_unique
    if not (unique and len(values) == len(index) and index.isin(values.index).all()):
        raise ValueError(
            f"The index of {name} ({len(values)} rows) does not match that of the table "
            f"({len(index)} rows). Reindex it, or pass {name}.to_numpy() to match by position."
        )
    return values.reindex(index)


def standard_errors(noise: Any, index: pd.Index) -> np.ndarray:
    """A known ``noise=`` argument, as one standard deviation for each row."""
    se = aligned([noise] * len(index) if np.ndim(noise) == 0 else noise, index, "noise")
    if (se < 0).any():
        raise ValueError(
            f"noise is a standard error, but is negative in row {listing(index[se < 0])}."
        )
    return se


def objects(cells: Sequence[Any]) -> np.ndarray:
    """An array with one cell in each entry, whatever the cells are."""
    return np.fromiter(cells, dtype=object, count=len(cells))
