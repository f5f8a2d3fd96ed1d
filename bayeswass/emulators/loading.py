"""Opening a saved fit."""

import json
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np

from ..gp.observations import read_rows
from ..gp.plugin import Plugin
from ..gp.priors import SHRINKAGE
from ..gp.problem import Options, Problem
from ..gp.target import Hyperparameters
from ..gp.trend import Trend
from ..support import archive
from . import records
from .model import WassersteinGP
from .plugin_fit import PluginFit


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
    groups, attrs = archive.read(path)
    try:
        settings, own = json.loads(attrs["bayeswass_settings"]), groups.pop(records.OWN)
        stored, arguments = settings["trend"], records.arguments(settings, own, priors or {})
        method, regressors = settings["method"], own["regressors"].values
        if method != "nuts":
            point = [np.array([own[name].values]) for name in ("theta", "sigma2", "noise")]
            point += [np.array([own[name].values if name in own else []]) for name in SHRINKAGE]
    except (KeyError, TypeError, IndexError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged: part of the fit is missing ({error!r}).") from None
    if trend is None and (yours := [part for part in stored if stored[part] == records.YOURS]):
        raise ValueError(
            f"This fit's trend has your own {' and '.join(yours)}, which a file cannot hold. "
            "Give it again: load(path, trend=Trend(...))."
        )
    rows = read_rows(arguments.pop("X"), arguments.pop("y"), arguments.pop("noise"))
    trend = Trend(**stored) if trend is None else trend
    options = Options(trend=trend, edition=settings.get("edition", 1), **arguments)
    model = WassersteinGP._of(Problem(rows, options))
    u = model._problem.u
    if u.shape != regressors.shape or not np.allclose(u, regressors, rtol=1e-7, atol=1e-9):
        raise ValueError("This is not the trend that the fit was made with; give the same one.")
    if method != "nuts":
        hyper = Hyperparameters._make([*point, np.zeros((1, len(u)))])
        return PluginFit(model, Plugin(model._problem, hyper, method))
    from .posterior_fit import PosteriorFit

    if records.DISPLACED in groups:
        groups[records.OWN] = groups.pop(records.DISPLACED)
    theirs = {name: value for name, value in attrs.items() if not name.startswith("bayeswass_")}
    return PosteriorFit(model, groups, theirs)
