"""Opening a saved fit."""

import json
from collections.abc import Mapping
from os import PathLike
from typing import Any

import xarray as xr

from ..gp.plugin import Plugin
from ..gp.trend import Trend
from ..likelihoods.base import Setup
from ..multioutput.decomposition import Reduction
from ..saved_fits import records
from ..support import archive
from .multi_output_gp import MultiOutputFit, MultiOutputGP
from .plugin_fit import PluginFit
from .wasserstein_gp import WassersteinGP


def load(
    path: str | PathLike[str],
    *,
    trend: Trend | None = None,
    priors: Mapping[str, Any] | None = None,
) -> Any:
    """Open a saved fit. Nothing in the file is run as code.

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
        if "components" in settings:
            return _several(X, settings, groups, trend, priors or {})
        theirs = {name: value for name, value in attrs.items() if not name.startswith("bayeswass_")}
        return _fit(
            records.restore(X, settings, own, trend, priors or {}), settings, groups, theirs
        )
    except (KeyError, TypeError, IndexError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged: part of the fit is missing ({error!r}).") from None


def _several(
    X: Any, settings: dict[str, Any], groups: dict[str, xr.Dataset], trend: Any, priors: Any
) -> MultiOutputFit:
    fits: list[Any] = []
    for k, stored in enumerate(settings["components"]):
        prefix = f"component_{k}/"
        own = {
            name.removeprefix(prefix): group
            for name, group in groups.items()
            if name.startswith(prefix)
        }
        setup = records.restore(
            X, stored, own[records.OWN], trend, priors, fits[0].model._setup if fits else None
        )
        fits.append(_fit(setup, stored, own, stored["attrs"]))
    outputs, components = records.restore_outputs(settings["outputs"], groups[records.OUTPUTS])
    model = MultiOutputGP.__new__(MultiOutputGP)
    model._hold(
        Reduction(outputs, components, [fit.model._setup for fit in fits], settings["choices"])
    )
    return MultiOutputFit(model, fits)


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
