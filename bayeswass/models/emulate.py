"""From runs to a fit in one call."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import (
    TYPE_CHECKING,
    Any,
    Literal,
    Never,
    TypeAlias,
    TypedDict,
    Unpack,
    get_args,
    overload,
)

import numpy as np
import pandas as pd

from ..gp.observations import read_observations
from ..gp.options import Kernel, Method, Metric, ModelOptions
from ..gp.priors import Priors
from ..gp.replicates import find_distinct_runs
from ..gp.trend import Trend, TrendName
from ..inference.settings import Sampler
from ..inputs.runs import as_runs
from ..likelihoods.registry import make_likelihood
from ..multioutput.decomposition import decompose
from ..multioutput.responses import NoiseByOutput, has_several, read_outputs
from ..selection.several_outputs import TransformByOutput, choose_shared_options, with_transforms
from ..selection.stepwise import Settings, StepwiseSearch, configured, with_knots
from ..selection.variance_inflation import inflated
from ..support import checks
from ..support.aliases import ForeignTable, Table
from .multi_output_fit import MultiOutputFit
from .multi_output_gp import MultiOutputGP, refuse_unknown_options
from .plugin_fit import PluginFit
from .wasserstein_gp import WassersteinGP, model_with

if TYPE_CHECKING:
    from .posterior_fit import PosteriorFit

Auto: TypeAlias = Literal["auto"]
# Only a Series or a DataFrame tells a type checker whether there are several outputs. Both sets of
# overloads take the other forms alike, so that without pandas' stubs it still finds a real type.
_OtherResponses: TypeAlias = np.ndarray | Sequence[Any] | Mapping[Any, Any] | ForeignTable
_AMPLE_RUNS = 150  # Up to here the sampler keeps its defaults.


class _Keywords(TypedDict, total=False):
    noise: NoiseByOutput | Auto
    seed: checks.Seed
    progressbar: bool
    sampler: Sampler
    kernel: Kernel | Auto
    trend: TrendName | Trend | Auto
    knots: int | None
    priors: Priors
    metric: Metric | Auto
    separable: bool | Auto
    transform: TransformByOutput
    log: Collection[Hashable] | None


@overload
def emulate(
    X: Table,
    y: pd.Series | _OtherResponses,
    *,
    method: Literal["nuts"] = "nuts",
    **options: Unpack[_Keywords],
) -> PosteriorFit: ...
@overload
def emulate(  # type: ignore[overload-overlap]
    X: Table,
    y: pd.Series | _OtherResponses,
    *,
    method: Literal["mle", "map"],
    **options: Unpack[_Keywords],
) -> PluginFit: ...
@overload
def emulate(
    X: Table,
    y: pd.DataFrame | _OtherResponses,
    *,
    method: Method = "nuts",
    components: int | Auto | None = "auto",
    **options: Unpack[_Keywords],
) -> MultiOutputFit: ...
def emulate(
    X: Table,
    y: pd.Series | pd.DataFrame | _OtherResponses,
    *,
    noise: NoiseByOutput | Auto = "auto",
    method: Method = "nuts",
    seed: checks.Seed = None,
    progressbar: bool = True,
    sampler: Sampler = "auto",
    kernel: Kernel | Auto = "auto",
    trend: TrendName | Trend | Auto = "auto",
    knots: int | None = None,
    priors: Priors = None,
    metric: Metric | Auto = "auto",
    separable: bool | Auto = "auto",
    transform: TransformByOutput = "auto",
    log: Collection[Hashable] | None = ...,  # type: ignore[assignment]  # "auto" may be a name.
    components: int | Auto | None = "auto",
    **options: Never,
) -> PosteriorFit | PluginFit | MultiOutputFit:
    """Choose a model for these runs, and fit it.

    It chooses the transform, noise, kernel, metric, trend and log inputs that are not given, by
    leave-one-out on cheap fits. ``print(fit.model)`` says what was chosen and what came second.

    Parameters
    ----------
    X, y
        As in `WassersteinGP`. Repeated rows are replicates. A table of outputs, or a Series of
        distributions, gets a `MultiOutputGP`.
    method : {"nuts", "mle", "map"}
        The full posterior, or a plug-in fit. Above 150 runs the posterior gets fewer draws.
    sampler : {"auto", "nuts"}
        As in `WassersteinGP.sample`.
    noise, kernel, trend, knots, priors, metric, separable, transform, log, components
        As in those two models. Any that you give is held.
    """
    checks.choice(method, "method", ("nuts", "mle", "map"))
    checks.choice(sampler, "sampler", get_args(Sampler))
    refuse_unknown_options(options)
    choosable = {
        "noise": noise,
        "kernel": kernel,
        "trend": trend,
        "metric": metric,
        "separable": separable,
        "transform": transform,
    }
    free = {name for name, value in choosable.items() if isinstance(value, str) and value == "auto"}
    given: Settings = {name: value for name, value in choosable.items() if name not in free}
    given |= {"knots": knots, "priors": priors}
    if log is ...:
        free.add("log")
    else:
        given["log"] = log

    model: WassersteinGP | MultiOutputGP
    if has_several(y) or components != "auto":
        count = None if components == "auto" else components
        model = _choose_for_several(X, y, count, given, free, show=progressbar)
        likelihoods = model._decomposition.likelihoods
    else:
        model = _choose(X, y, given, free, show=progressbar)
        likelihoods = [model._likelihood]
    if method == "mle":
        return model.fit_mle(progressbar=progressbar)
    if method == "map":
        return model.fit_map(progressbar=progressbar)
    draws, chains, tune = _effort(len(likelihoods[0].gp.y), len(likelihoods))
    return model.sample(draws, chains, seed, progressbar, tune=tune, sampler=sampler)


def _choose(X: Table, y: Any, given: Settings, free: set[str], *, show: bool) -> WassersteinGP:
    noise = given.pop("noise", "estimate")
    options, observations = ModelOptions(**given), read_observations(X, y, noise)
    if not free:
        return model_with(make_likelihood(observations, options))
    search = StepwiseSearch([observations], options, free)
    observations, options = configured(observations, options, search.choose(show=show))
    distinct = find_distinct_runs(observations, options)
    likelihood = make_likelihood(observations, with_knots(options, distinct), distinct)
    return model_with(inflated(likelihood), search.decisions.values())


def _choose_for_several(
    X: Table, Y: Any, count: int | None, given: Settings, free: set[str], *, show: bool
) -> MultiOutputGP:
    noise, transform = given.pop("noise", "estimate"), given.pop("transform", "auto")
    options, inputs = ModelOptions(**given), as_runs(X)
    outputs = read_outputs(Y, inputs.index)
    by_output = outputs.observations(inputs, noise)
    outputs, decisions = with_transforms(outputs, by_output, transform, options, free)
    if shared := free - {"transform"}:
        by_output, options, more = choose_shared_options(
            outputs, by_output, options, count, shared, show=show
        )
        decisions += more
    decomposition = decompose(outputs, by_output, options, count, show=show)
    if free:
        decomposition = decomposition._replace(
            likelihoods=[*map(inflated, decomposition.likelihoods)]
        )
    return MultiOutputGP(X, Y, _decomposition=decomposition, _decisions=decisions)


def _effort(runs: int, components: int) -> tuple[int, int, int]:
    """Draws, chains and tuning. With more runs a draw costs more, and theta matters less."""
    if runs <= _AMPLE_RUNS:
        return 1000, 4 if components < 3 else 2, 300
    return int(np.clip(1000 * (250 / runs), 400, 1000)), 2, 300 if runs <= 400 else 150
