"""Saved fits: one netCDF file, with no pickle. docs/saved-fits.md describes the format."""

from __future__ import annotations

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import __version__, _checks
from ..distributions.distribution import Distribution, from_polyline, vertices
from ..gp.fit import Fit
from ..gp.model import WassersteinGP
from ..gp.plugin import PluginFit
from ..gp.priors import Prior
from ..gp.problem import Problem
from ..gp.target import Hyperparameters
from ..gp.trend import Trend
from ._atomic import replacing

FORMAT = 1
_OWN = "constant_data"
_YOURS = "function"  # Stands in the settings for a function of the user's.


def save(fit: Fit, path: str | PathLike[str]) -> None:
    problem = fit._process.problem
    groups = {"observed_data": xr.Dataset({"y": ("run", problem.y)})}
    own = _runs(problem)
    if isinstance(fit, PluginFit):
        theta, sigma2, noise, _ = fit._process.hyper
        own |= {"theta": ("input", theta[0]), "sigma2": ((), sigma2[0]), "noise": ((), noise[0])}
    else:
        from ..gp import compat

        groups = compat.groups(fit.idata)  # type: ignore[attr-defined]
    attrs = {"bayeswass_format": FORMAT, "bayeswass_version": __version__}
    attrs["settings"] = json.dumps(_settings(fit), default=np.ndarray.tolist)
    groups |= {"/": xr.Dataset(attrs=attrs), _OWN: xr.Dataset(own)}
    checksums = {
        f"/{name}": {
            key: {"fletcher32": True}
            for key, array in group.items()
            if array.dtype.kind == "f" and array.ndim and array.size
        }
        for name, group in groups.items()
        if name != "/"
    }
    with replacing(path) as temporary:
        xr.DataTree.from_dict(groups).to_netcdf(temporary, engine="h5netcdf", encoding=checksums)


def load(
    path: str | PathLike[str],
    *,
    trend: Trend | None = None,
    priors: Mapping[str, Any] | None = None,
) -> Any:
    """Open a saved `PluginFit` or `PosteriorFit`. Nothing in the file is run as code.

    Parameters
    ----------
    trend : Trend, optional
        Needed again if the fit's trend had functions of your own.
    priors : dict, optional
        Priors outside the built-in families are not stored. The fit predicts without them; give
        them again to fit its model anew.
    """
    groups = _read(Path(path).expanduser())
    try:
        settings, own = json.loads(groups["/"].attrs["settings"]), groups.pop(_OWN)
        stored, arguments = settings["trend"], _arguments(settings, own, priors or {})
        method, regressors = settings["method"], own["regressors"].values
        if method != "nuts":
            point = [np.array([own[name].values]) for name in ("theta", "sigma2", "noise")]
    except (KeyError, TypeError, IndexError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged: part of the fit is missing ({error!r}).") from None
    if trend is None and (yours := [part for part in stored if stored[part] == _YOURS]):
        raise ValueError(
            f"This fit's trend has your own {' and '.join(yours)}, which a file cannot hold. "
            "Give it again: load(path, trend=Trend(...))."
        )
    model = WassersteinGP(trend=Trend(**stored) if trend is None else trend, **arguments)
    u = model._problem.u
    if u.shape != regressors.shape or not np.allclose(u, regressors, rtol=1e-7, atol=1e-9):
        raise ValueError("This is not the trend that the fit was made with; give the same one.")
    if method != "nuts":
        return PluginFit(model, Hyperparameters(point[0], point[1], point[2], 0 * u.T[:1]), method)
    from ..gp import compat
    from ..gp.posterior import PosteriorFit

    del groups["/"]
    return PosteriorFit(model, compat.inference_data(groups))


def _read(path: Path) -> dict[str, xr.Dataset]:
    with path.open("rb") as file:
        try:
            with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as tree:
                groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
                groups["/"] = xr.Dataset(attrs=tree.attrs)
        except (OSError, ValueError, KeyError, RuntimeError, TypeError):
            raise ValueError(f"{path} is not a saved fit, or is damaged or cut short.") from None
    version = groups["/"].attrs.get("bayeswass_format")
    if not isinstance(version, int | np.integer):
        raise ValueError(f"{path} is a netCDF file, but not a fit saved by bayeswass.")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT} that this bayeswass "
            "reads. Upgrade bayeswass."
        )
    return {name: group.drop_encoding() for name, group in groups.items()}


def _runs(problem: Problem) -> dict[str, Any]:
    """Variables are named by column number, since netCDF forbids some characters in names."""
    table = problem.table
    arrays = {"response": ("row", problem.response), "regressors": (("term", "run"), problem.u)}
    if isinstance(problem.noise, np.ndarray):
        arrays["se"] = ("row", problem.noise)
    for j, name in enumerate(table.columns):
        if name in table.numbers:
            arrays[f"number_{j}"] = ("row", table.numbers[name])
            continue
        p, q = zip(*map(vertices, table.distributions[name]))
        arrays[f"vertices_{j}"] = ("row", np.array([len(own) for own in p]))
        arrays[f"probability_{j}"] = (f"vertex_{j}", np.concatenate(p))
        arrays[f"quantile_{j}"] = (f"vertex_{j}", np.concatenate(q))
    return arrays


def _settings(fit: Fit) -> dict[str, Any]:
    problem = fit._process.problem
    trend = vars(problem.regressors.trend)
    return {
        "method": fit.method,
        "columns": _to_json(problem.table.columns),
        "index": _to_json(tuple(problem.table.index)),
        "index_names": _to_json(tuple(problem.table.index.names)),
        "response": problem.name,
        "kernel": problem.kernel,
        "trend": {k: v if v is None or isinstance(v, str) else _YOURS for k, v in trend.items()},
        "knots": problem.regressors.knots,
        "estimate_noise": problem.estimated,
        "priors": {name: prior[:2] for name, prior in problem.priors.items()},
    }


def _arguments(
    settings: dict[str, Any], own: xr.Dataset, given: Mapping[str, Any]
) -> dict[str, Any]:
    """Those of `WassersteinGP`, apart from the trend."""
    columns = {
        name: own[f"number_{j}"].values if f"number_{j}" in own else _distributions(own, j)
        for j, name in enumerate(_from_json(settings["columns"]))
    }
    names, labels = list(_from_json(settings["index_names"])), list(_from_json(settings["index"]))
    index = pd.Index(labels, tupleize_cols=len(names) > 1).set_names(names)
    priors: dict[str, Any] = {
        name: Prior(family, {key: np.array(value)[()] for key, value in arguments.items()})
        for name, (family, arguments) in settings["priors"].items()
    }
    if held := [name for name in given if name not in priors or priors[name].family != "other"]:
        raise ValueError(f"The file already holds all that it needs for {_checks.listing(held)}.")
    known = own["se"].values if "se" in own else None
    return {
        "X": pd.DataFrame(columns, index=index),
        "y": pd.Series(own["response"].values, index, name=settings["response"]),
        "kernel": settings["kernel"],
        "knots": settings["knots"],
        "noise": "estimate" if settings["estimate_noise"] else known,
        "priors": priors | dict(given),
    }


def _distributions(own: xr.Dataset, j: int) -> list[Distribution]:
    cuts = np.cumsum(own[f"vertices_{j}"].values)[:-1]
    p, q = (np.split(own[f"{part}_{j}"].values, cuts) for part in ("probability", "quantile"))
    if not all(a[0] == 0 and a[-1] == 1 and (np.diff([a, b]) >= 0).all() for a, b in zip(p, q)):
        raise KeyError(f"a valid distribution in column {j}")
    return list(map(from_polyline, p, q))


def _to_json(label: Any) -> Any:
    """Text, numbers, times and tuples of them keep their type; any other label becomes text."""
    if isinstance(label, tuple):
        return [_to_json(part) for part in label]
    if isinstance(label, pd.Timestamp):
        return {"time": label.isoformat()}
    label = label.item() if isinstance(label, np.generic) else label
    return label if label is None or isinstance(label, str | int | float) else str(label)


def _from_json(label: Any) -> Any:
    if isinstance(label, list):
        return tuple(map(_from_json, label))
    return pd.Timestamp(label["time"]) if isinstance(label, dict) else label
