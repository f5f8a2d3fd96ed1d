"""A model as arrays and settings, and back. docs/saved-fits.md describes the format."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..gp.priors import Prior
from ..gp.problem import Problem
from ..inputs.runs import KINDS, Runs
from ..support import checks
from ..support.archive import from_json, to_json

OWN = "constant_data"  # The group that holds the runs.
DISPLACED = "user_constant_data"  # Where a group of the user's by that name goes.
YOURS = "function"  # Stands in the settings for a function of the user's.


def arrays(problem: Problem) -> dict[str, Any]:
    rows = problem.rows
    own = {"response": ("row", rows.y), "regressors": (("term", "run"), problem.u)}
    if rows.se is not None:
        own["se"] = ("row", rows.se)
    return own | _store_table(rows.table)


def settings(problem: Problem) -> dict[str, Any]:
    table, trend = problem.rows.table, vars(problem.regressors.trend)
    return {
        "columns": to_json(table.columns),
        "index": to_json(tuple(table.index)),
        "index_names": to_json(tuple(table.index.names)),
        "index_unit": getattr(table.index, "unit", None),
        "response": problem.rows.name,
        "edition": problem.options.edition,
        "kernel": problem.options.kernel,
        "metric": problem.options.metric,
        "separable": bool(problem.options.separable),
        "trend": {k: v if v is None or isinstance(v, str) else YOURS for k, v in trend.items()},
        "knots": problem.regressors.knots,
        "estimate_noise": problem.estimated,
        "priors": {name: prior[:2] for name, prior in problem.priors.items()},
    }


def arguments(stored: dict[str, Any], own: xr.Dataset, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `WassersteinGP`, apart from the trend, with the priors ``given`` again."""
    X = _restore_table(stored, own)
    priors: dict[str, Any] = {
        name: Prior(family, {key: np.array(value)[()] for key, value in values.items()})
        for name, (family, values) in stored["priors"].items()
    }
    if held := [name for name in given if name not in priors or priors[name].family != "other"]:
        raise ValueError(f"The file already holds all that it needs for {checks.listing(held)}.")
    known = own["se"].values if "se" in own else None
    return {
        "X": X,
        "y": pd.Series(own["response"].values, X.index, name=stored["response"]),
        "kernel": stored["kernel"],
        "metric": stored.get("metric", "w2"),
        "separable": stored.get("separable", False),
        "knots": stored["knots"],
        "noise": "estimate" if stored["estimate_noise"] else known,
        "priors": priors | dict(given),
    }


def _store_table(table: Runs) -> dict[str, Any]:
    """Variables are named by column number, since netCDF forbids some characters in names."""
    own = {}
    for j, (name, kind) in enumerate(table.kinds.items()):
        for key, (dims, values) in kind.store(table[name]).items():
            numbered = [dim if dim == "row" else f"{dim}_{j}" for dim in np.atleast_1d(dims)]
            own[f"{key}_{j}"] = ([*map(str, numbered)], values)
    return own


def _restore_table(stored: dict[str, Any], own: xr.Dataset) -> pd.DataFrame:
    columns = {}
    for j, name in enumerate(from_json(stored["columns"])):
        keys = [str(key) for key in own if str(key).endswith(f"_{j}")]
        found = {key.removesuffix(f"_{j}"): own[key].values for key in keys}
        kinds = [kind for kind in KINDS if kind.stored_as in found]
        columns[name] = kinds[0].restore(found)
    names, labels = list(from_json(stored["index_names"])), list(from_json(stored["index"]))
    index = pd.Index(labels, tupleize_cols=len(names) > 1).set_names(names)
    if isinstance(index, pd.DatetimeIndex):  # Versions of pandas guess different units.
        index = index.as_unit(stored.get("index_unit") or "us")
    return pd.DataFrame(columns, index=index)
