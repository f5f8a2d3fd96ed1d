"""A model as arrays and settings, and back. docs/saved-fits.md describes the format."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..gp.latent import Options, Problem
from ..gp.log_density import Hyperparameters
from ..gp.observations import counted, read_rows
from ..gp.priors import Prior
from ..gp.trend import Trend
from ..inputs.distribution import DistributionInput
from ..inputs.runs import KINDS, Runs
from ..likelihoods.base import Setup
from ..likelihoods.varying_noise import VaryingNoise
from ..multioutput.responses import Components, Outputs
from ..support.archive import from_json, to_json
from ..support.messages import listing
from ..transforms.response import Link

OWN = "constant_data"  # The group that holds the runs.
DISPLACED = "user_constant_data"  # Where a group of the user's by that name goes.
OUTPUTS = "outputs"
_YOURS = "function"  # Stands in the settings for a function of the user's.
_DIMENSIONS = {"theta": "input", "alpha_scale": "alpha", "alpha_decay": "alpha"}


def arrays(setup: Setup) -> dict[str, Any]:
    """All but the table's."""
    rows = setup.rows
    own = {"response": ("row", rows.y), "regressors": (("term", "run"), _regressors(setup.problem))}
    if rows.se is not None:
        own["se"] = ("row", rows.se)
    if setup.noise:
        own |= {
            "varying_z": ("run", setup.noise.z),
            "varying_variances": ("run", setup.noise.variances),
        }
        own |= store_point(setup.noise.process.hyper, prefix="varying_")
    return own


def settings(setup: Setup) -> dict[str, Any]:
    problem = setup.problem
    options = setup.problem.options
    trend = vars(setup.problem.regressors.trend)
    return {
        "response": setup.rows.name,
        "edition": options.format_version,
        "kernel": options.kernel,
        "metric": options.metric,
        "widening": options.widening,
        "separable": bool(options.separable),
        "log": [j for j, name in enumerate(setup.rows.table.columns) if name in options.log],
        "transform": setup.link and asdict(setup.link),
        "trend": {k: v if v is None or isinstance(v, str) else _YOURS for k, v in trend.items()},
        "knots": problem.regressors.knots,
        "estimate_noise": problem.estimated,
        "priors": {name: prior[:2] for name, prior in problem.priors.items()},
    }


def restore(
    X: pd.DataFrame,
    stored: dict[str, Any],
    own: xr.Dataset,
    trend: Trend | None,
    priors: Mapping[str, Any],
    like: Setup | None = None,
) -> Setup:
    """With the ``trend`` and ``priors`` that a file cannot hold, and the distances of ``like``."""
    noise = "varying" if "varying_z" in own else "estimate" if stored["estimate_noise"] else None
    y = pd.Series(own["response"].values, X.index, name=stored["response"])
    rows = read_rows(X, y, own["se"].values if "se" in own else noise)
    link = Link(**stored["transform"]) if stored.get("transform") else None
    options = Options(
        kernel=stored["kernel"],
        trend=_trend(stored["trend"], trend),
        knots=stored["knots"],
        priors=_priors(stored["priors"], priors),
        metric=stored.get("metric", "w2"),
        separable=stored.get("separable", False),
        log=[X.columns[j] for j in stored.get("log", [])],
        widening=stored.get("widening", 1.0),
        format_version=stored.get("edition", 1),
    )
    problem = Problem(
        link.apply(rows) if link else rows, options, like.problem.grouping if like else None
    )
    u, expected = _regressors(problem), own["regressors"].values
    if u.shape != expected.shape or not np.allclose(u, expected, rtol=1e-7, atol=1e-9):
        raise ValueError("This is not the trend that the fit was made with; give the same one.")
    if not rows.varying:
        return Setup(rows, link, None, problem)
    z, variances = own["varying_z"].values, own["varying_variances"].values
    varying = VaryingNoise(problem, z, variances, restore_point(own, prefix="varying_"))
    return Setup(rows, link, varying, varying.apply(problem))


def store_point(hyper: Hyperparameters, prefix: str = "") -> dict[str, Any]:
    """One draw, without sampled coefficients."""
    return {
        prefix + name: (prefix + _DIMENSIONS[name] if name in _DIMENSIONS else (), values[0])
        for name, values in hyper._asdict().items()
        if values.size and name != "sampled"
    }


def restore_point(own: xr.Dataset, prefix: str = "") -> Hyperparameters:
    needed = [own[prefix + name].values for name in ("theta", "sigma2", "noise")]
    alphas: list[Any] = [
        own[prefix + n].values if prefix + n in own else [] for n in ("alpha_scale", "alpha_decay")
    ]
    return Hyperparameters._make(np.array([values]) for values in [*needed, *alphas, [0.0]])


def store_table(table: Runs) -> tuple[dict[str, Any], dict[str, Any]]:
    """Arrays and settings. Arrays go by column number, since netCDF forbids some characters."""
    own = {}
    for j, (name, kind) in enumerate(table.kinds.items()):
        for key, (dims, values) in kind.store(table[name]).items():
            numbered = [dim if dim == "row" else f"{dim}_{j}" for dim in np.atleast_1d(dims)]
            own[f"{key}_{j}"] = ([*map(str, numbered)], values)
    return own, {
        "columns": to_json(table.columns),
        "index": to_json(tuple(table.index)),
        "index_names": to_json(tuple(table.index.names)),
        "index_unit": getattr(table.index, "unit", None),
    }


def restore_table(stored: dict[str, Any], own: xr.Dataset) -> pd.DataFrame:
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


def store_outputs(outputs: Outputs, components: Components) -> tuple[xr.Dataset, dict[str, Any]]:
    own: dict[str, Any] = {
        "y": (("row", "output"), outputs.y),
        "offset": ("output", components.offset),
    }
    own |= {
        name: ((f"{name}_row", "output"), getattr(components, name))
        for name in ("loadings", "rest", "scatter")
    }
    own["readings"] = ("output", "loadings_row"), components.readings
    if outputs.distributions is not None:
        own |= DistributionInput.store(outputs.distributions)
    links = [link and asdict(link) for link in outputs.links]
    return xr.Dataset(own), {
        "names": to_json(tuple(outputs.names)),
        "transforms": links,
        "label": outputs.label,
    }


def restore_outputs(stored: dict[str, Any], own: xr.Dataset) -> tuple[Outputs, Components]:
    found = {str(name): array.values for name, array in own.items()}
    mus = DistributionInput.restore(found) if DistributionInput.stored_as in found else None
    links = [link and Link(**link) for link in stored["transforms"]]
    outputs = Outputs(list(from_json(stored["names"])), found["y"], links, mus, stored["label"])
    return outputs, Components._make(found[name] for name in Components._fields)


def _regressors(problem: Problem) -> np.ndarray:
    """Format 1 has a column for each replicate."""
    if problem.options.format_version > 1:
        return problem.u
    return problem.u[:, problem.source[counted(problem.rows, problem.source)]]


def _trend(stored: dict[str, Any], given: Trend | None) -> Trend:
    if given is None and (yours := [part for part in stored if stored[part] == _YOURS]):
        raise ValueError(
            f"This fit's trend has your own {' and '.join(yours)}, which a file cannot hold. "
            "Give it again: load(path, trend=Trend(...))."
        )
    return Trend(**stored) if given is None else given


def _priors(stored: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    priors = {
        name: Prior(family, {key: np.array(value)[()] for key, value in values.items()})
        for name, (family, values) in stored.items()
    }
    if held := [name for name in given if name not in priors or priors[name].family != "other"]:
        raise ValueError(f"The file already holds all that it needs for {listing(held)}.")
    return {**priors, **given}
