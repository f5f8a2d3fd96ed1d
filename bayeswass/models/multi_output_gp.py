"""A model of several outputs, or of a distribution."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable
from dataclasses import replace
from typing import Any, NoReturn, TypedDict, Unpack

import numpy as np
import pandas as pd

from ..gp.options import Kernel, Method, Metric, ModelOptions
from ..gp.plugin import plug_in
from ..gp.priors import Priors
from ..gp.trend import Trend, TrendName
from ..inference.settings import Sampler, SamplerSettings
from ..inputs.runs import as_runs
from ..multioutput.decomposition import Decomposition, decompose
from ..multioutput.responses import NoiseByOutput, read_outputs
from ..selection.several_outputs import TransformByOutput, with_transforms
from ..support import checks
from ..support.aliases import Responses, Table
from ..support.messages import listing
from ..support.progress import progress
from ..support.threads import parallel, spawn
from .multi_output_fit import MultiOutputFit
from .plugin_fit import PluginFit
from .wasserstein_gp import WassersteinGP, describe, model_with, with_decisions


class Keywords(TypedDict, total=False):
    """The options of `WassersteinGP`, as `MultiOutputGP` takes them."""

    kernel: Kernel
    trend: TrendName | Trend
    knots: int | None
    noise: NoiseByOutput
    priors: Priors
    metric: Metric
    separable: bool
    transform: TransformByOutput
    log: Collection[Hashable]


def refuse_unknown_options(given: Iterable[str]) -> None:
    known = Keywords.__annotations__
    if unknown := [name for name in given if name not in known]:
        raise TypeError(f"There is no option {listing(unknown)}; use {listing(known, 12)}.")


class MultiOutputGP:
    """Independent `WassersteinGP` models of the components of several outputs.

    Parameters
    ----------
    X : DataFrame
    Y : DataFrame or Series
        A column of numbers for each output, or one distribution for each run.
    components : int, optional
        By default all for up to six outputs, and otherwise as many, up to twelve, as prove useful.
    **options
        Those of `WassersteinGP`. ``transform`` may be a dict by output, and ``noise`` a table or a
        dict of standard errors by output. Priors are on the components, of variance about one.
    """

    def __init__(
        self,
        X: Table,
        Y: Responses,
        components: int | None = None,
        *,
        _decomposition: Decomposition | None = None,  # One that is made already.
        _decisions: Iterable[object] = (),
        **options: Unpack[Keywords],
    ) -> None:
        if _decomposition is None:
            refuse_unknown_options(options)
            given: dict[str, Any] = dict(options)
            noise, transform = given.pop("noise", None), given.pop("transform", None)
            shared, inputs = ModelOptions(**given), as_runs(X)
            outputs = read_outputs(Y, inputs.index)
            by_output = outputs.observations(inputs, noise)
            outputs, _decisions = with_transforms(outputs, by_output, transform, shared)
            _decomposition = decompose(outputs, by_output, shared, components, show=True)
        self._decomposition, self._decisions = _decomposition, [*map(str, _decisions)]
        self._models = [model_with(likelihood) for likelihood in _decomposition.likelihoods]

    @property
    def X(self) -> pd.DataFrame:
        """A copy of the training inputs."""
        return self._models[0].X

    @property
    def Y(self) -> pd.DataFrame | pd.Series:
        """A copy of the training responses."""
        outputs, index = self._decomposition.outputs, self._models[0]._gp.observations.inputs.index
        if outputs.distributions is not None:
            return pd.Series(outputs.distributions.copy(), index, name=outputs.label)
        return pd.DataFrame(outputs.y.copy(), index, outputs.names)

    def fit_mle(self, *, starts: int | None = None, progressbar: bool = True) -> MultiOutputFit:
        """As `WassersteinGP.fit_mle`, for each component."""
        return self._plug_in("mle", starts, show=progressbar)

    def fit_map(self, *, starts: int | None = None, progressbar: bool = True) -> MultiOutputFit:
        """As `WassersteinGP.fit_map`, for each component."""
        return self._plug_in("map", starts, show=progressbar)

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: checks.Seed = None,
        progressbar: bool = True,
        *,
        tune: int = 300,
        target_accept: float = 0.8,
        sampler: Sampler = "auto",
    ) -> MultiOutputFit:
        """As `WassersteinGP.sample`, for each component."""
        settings = SamplerSettings(
            draws=draws,
            chains=chains,
            tune=tune,
            target_accept=target_accept,
            sampler=sampler,
            progressbar=progressbar,
        )
        fits = []
        streams = spawn(np.random.default_rng(seed), len(self._models))
        for k, (model, rng) in enumerate(zip(self._models, streams), 1):
            label = f"Sampling component {k} of {len(streams)}"
            fits.append(model._sample(replace(settings, label=label), rng))
        return self._checked(MultiOutputFit(self, fits))

    def build_model(self) -> NoReturn:
        """Refused: each component is a PyMC model of its own."""
        raise TypeError(
            "Each component has its own PyMC model: fit.components[0].model.build_model()."
        )

    def _plug_in(self, method: Method, starts: int | None, *, show: bool) -> MultiOutputFit:
        starts = None if starts is None else checks.count(starts, "starts")

        def fit(model: WassersteinGP) -> PluginFit:
            fitted = plug_in(model._gp, method, starts)
            advance()
            return PluginFit(model, fitted)

        runs = len(self._models[0]._gp.y)
        with progress("Optimising", len(self._models), show=show) as advance:
            # Larger fits share the cores among their starts.
            fits = parallel(fit, self._models, worth=50 < runs <= 100)
        return self._checked(MultiOutputFit(self, fits))

    @staticmethod
    def _checked(fit: MultiOutputFit) -> MultiOutputFit:
        fit._predictors.check()
        return fit

    def __repr__(self) -> str:
        outputs, _, likelihoods = self._decomposition
        subject = listing(outputs.names)
        if outputs.distributions is not None:
            subject = f"the distribution {outputs.label}"
        text = f"MultiOutputGP of {subject}, in {len(likelihoods)} components, "
        text += describe(likelihoods[0])
        transformed = {
            n: t.name for n, t in zip(outputs.names, outputs.transforms) if t is not None
        }
        for kind in sorted(set(transformed.values())):
            names = [name for name in transformed if transformed[name] == kind]
            text += f", {kind} transform"
            if len(names) < len(outputs.names):
                text += f" of {listing(names)}"
        return with_decisions(text, self._decisions)
