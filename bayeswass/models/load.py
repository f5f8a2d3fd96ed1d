"""Opening a saved fit."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from ..gp.hyperparameters import Hyperparameters
from ..gp.plugin import PluginGP
from ..gp.trend import Trend
from ..likelihoods.base import Likelihood
from ..multioutput.decomposition import Decomposition
from ..saved_fits import outputs as saved_outputs
from ..saved_fits.model import DISPLACED_GROUP, GROUP, restore_model
from ..saved_fits.table import restore_table
from ..support import archive
from ..support.aliases import FilePath
from .multi_output_fit import MultiOutputFit
from .multi_output_gp import MultiOutputGP
from .plugin_fit import PluginFit
from .wasserstein_gp import model_with

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

    from .posterior_fit import PosteriorFit


def load(
    path: FilePath,
    *,
    trend: Trend | None = None,
    priors: Mapping[str, TensorVariable] | None = None,
) -> PluginFit | PosteriorFit | MultiOutputFit:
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
        settings = json.loads(attrs["bayeswass_settings"])
        X = restore_table(settings, groups[GROUP])
        if "components" in settings:
            return _multi_output_fit(X, settings, groups, trend, priors or {})
        likelihood = restore_model(X, settings, groups[GROUP], trend, priors or {})
        user_attrs = {
            key: value for key, value in attrs.items() if not key.startswith("bayeswass_")
        }
        return _fit(likelihood, settings, groups, user_attrs)
    except (KeyError, TypeError, IndexError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged: part of the fit is missing ({error!r}).") from None


def _multi_output_fit(
    X: pd.DataFrame,
    settings: dict[str, Any],
    groups: dict[str, xr.Dataset],
    trend: Trend | None,
    priors: Mapping[str, TensorVariable],
) -> MultiOutputFit:
    fits, likelihoods, distinct = [], [], None
    for k, component in enumerate(settings["components"]):
        prefix = f"component_{k}/"
        inner = {
            n.removeprefix(prefix): group for n, group in groups.items() if n.startswith(prefix)
        }
        likelihood = restore_model(X, component, inner[GROUP], trend, priors, distinct)
        distinct = likelihood.gp.distinct  # The components share their distances.
        likelihoods.append(likelihood)
        fits.append(_fit(likelihood, component, inner, component["attrs"]))
    outputs, components = saved_outputs.restore_outputs(
        settings["outputs"], groups[saved_outputs.GROUP]
    )
    decomposition = Decomposition(outputs, components, likelihoods)
    model = MultiOutputGP(
        X, outputs.y, _decomposition=decomposition, _decisions=settings["choices"]
    )
    return MultiOutputFit(model, fits)


def _fit(
    likelihood: Likelihood,
    settings: dict[str, Any],
    groups: dict[str, xr.Dataset],
    attrs: dict[str, Any],
) -> PluginFit | PosteriorFit:
    model, runs = model_with(likelihood, settings.get("choices", [])), groups.pop(GROUP)
    if settings["method"] != "nuts":
        hyper = Hyperparameters.from_arrays({str(name): x.values for name, x in runs.items()})
        return PluginFit(model, PluginGP(likelihood.gp, hyper, settings["method"]))
    from .posterior_fit import PosteriorFit

    if DISPLACED_GROUP in groups:
        groups[GROUP] = groups.pop(DISPLACED_GROUP)
    return PosteriorFit(model, groups, attrs)
