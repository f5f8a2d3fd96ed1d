"""Opening a saved fit."""

import json
from collections.abc import Mapping
from os import PathLike
from typing import Any

import xarray as xr

from ..gp.plugin import Plugin
from ..gp.trend import Trend
from ..support import archive
from ..surrogates.setup import Setup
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
        settings, own = json.loads(attrs["bayeswass_settings"]), groups[records.OWN]
        X = records.restore_table(settings, own)
        theirs = {name: value for name, value in attrs.items() if not name.startswith("bayeswass_")}
        return _fit(
            records.restore(X, settings, own, trend, priors or {}), settings, groups, theirs
        )
    except (KeyError, TypeError, IndexError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged: part of the fit is missing ({error!r}).") from None


def _fit(
    setup: Setup, settings: dict[str, Any], groups: dict[str, xr.Dataset], attrs: dict[str, Any]
) -> Any:
    model, own = WassersteinGP._of(setup, settings.get("choices", [])), groups.pop(records.OWN)
    if settings["method"] != "nuts":
        return PluginFit(
            model, Plugin(setup.problem, records.restore_point(own), settings["method"])
        )
    from .posterior_fit import PosteriorFit

    if records.DISPLACED in groups:
        groups[records.OWN] = groups.pop(records.DISPLACED)
    return PosteriorFit(model, groups, attrs)
