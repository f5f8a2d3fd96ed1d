"""A model of several outputs, or of a distribution, and its fit."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from html import escape
from os import PathLike
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from ..gp.plugin import plug_in
from ..inputs.columns import objects
from ..inputs.runs import as_runs
from ..multioutput.decomposition import Reduction, read_outputs, reduce
from ..multioutput.predictor import Combined
from ..multioutput.responses import WEIGHTS
from ..prediction.protocols import tabulate_several
from ..saved_fits import records
from ..support import archive, checks
from ..support.messages import listing
from ..support.progress import progress
from ..support.threads import parallel, spawn
from .plugin_fit import PluginFit
from .wasserstein_gp import WassersteinGP, describe, with_defaults

if TYPE_CHECKING:
    from ..inference.sampling import Sampler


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

    def __init__(self, X: Any, Y: Any, components: int | None = None, **options: Any) -> None:
        self._build(X, Y, components, options, free=set(), show=True)

    def _build(
        self,
        X: Any,
        Y: Any,
        count: int | None,
        given: dict[str, Any],
        *,
        free: set[str],
        show: bool,
    ) -> None:
        options, noise, transform = with_defaults(given)
        table = as_runs(X)
        self._hold(
            reduce(
                table,
                read_outputs(Y, table.index),
                count,
                noise,
                transform,
                options,
                free,
                show=show,
            )
        )

    def _hold(self, reduction: Reduction) -> None:
        self._reduction = reduction
        self._models = [WassersteinGP._of(setup, []) for setup in reduction.setups]

    @property
    def X(self) -> pd.DataFrame:
        """A copy of the training inputs."""
        return self._models[0].X

    @property
    def Y(self) -> pd.DataFrame | pd.Series:
        """A copy of the training responses."""
        outputs, index = self._reduction.outputs, self._reduction.setups[0].rows.table.index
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
        from ..inference.sampling import Settings

        settings = Settings(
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
        return MultiOutputFit(self, fits)._checked()

    def build_model(self) -> NoReturn:
        """Refused: each component is a PyMC model of its own."""
        raise TypeError(
            "Each component has its own PyMC model: fit.components[0].model.build_model()."
        )

    def _plug_in(self, method: str, starts: int | None, *, show: bool) -> MultiOutputFit:
        starts = None if starts is None else checks.count(starts, "starts")
        with progress("Optimising", len(self._models), show=show) as advance:

            def fit(model: WassersteinGP) -> PluginFit:
                own = PluginFit(model, plug_in(model._problem, method, starts))
                advance()
                return own

            runs = len(
                self._models[0]._problem.y
            )  # Larger fits share the cores among their starts.
            return MultiOutputFit(
                self, parallel(fit, self._models, worth=50 < runs <= 100)
            )._checked()

    def __repr__(self) -> str:
        outputs, _, setups, choices = self._reduction
        what = (
            f"the distribution {outputs.label}"
            if outputs.distributions is not None
            else listing(outputs.names)
        )
        head = f"MultiOutputGP of {what}, in {len(setups)} components, {describe(setups[0])}"
        for kind in sorted({link.name for link in outputs.links if link}):
            names = [
                n for n, link in zip(outputs.names, outputs.links) if link and link.name == kind
            ]
            head += f", {kind} transform"
            head += f" of {listing(names)}" * (len(names) < len(outputs.names))
        return "\n  ".join([head, *(["Chosen by leave-one-out:", *choices] if choices else [])])


class MultiOutputFit:
    """What `MultiOutputGP` fits. Its methods are those of a single fit, by output.

    Attributes
    ----------
    components : list
        A `PluginFit` or a `PosteriorFit` for each component, the best predicted first.
    """

    def __init__(self, model: MultiOutputGP, components: list[Any]) -> None:
        self.model, self.components, self.method = model, components, components[0].method
        self._outputs = model._reduction.outputs
        parts = [fit._surrogate for fit in components]
        self._combined = Combined(self._outputs, model._reduction.components, parts)

    def predict(self, X: Any, level: float = 0.95, observed: bool = False) -> pd.DataFrame:
        """For numbers, ``predict(X)[name]`` is that output's table.

        For a distribution, ``mean``, ``lower`` and ``upper`` are distributions. The last two
        bound each true quantile, and ``sd`` is the root mean squared W2 error to expect.
        """
        level, runs = checks.level(level), self._combined.geometry.read(X)
        return self._table(
            tabulate_several(self._combined, runs, level, observed=observed), runs.index
        )

    def loo(self, level: float = 0.95) -> pd.DataFrame:
        """As `predict`, for each row from the other runs. The components themselves are held."""
        level = checks.level(level)
        tables = [
            next(own.left_out(repeats=True))[0].table(level)
            for own in self._combined.by_output.values()
        ]
        return self._table(tables, self.components[0]._problem.rows.table.index)

    def draw(
        self, X: Any, n: int, seed: checks.Seed = None, *, observed: bool = False
    ) -> np.ndarray:
        """Joint draws, of shape (n, runs, outputs); for a distribution, (n, runs) of them."""
        n, runs = checks.count(n, "n"), self._combined.geometry.read(X)
        draws = self._combined.draw(runs, n, np.random.default_rng(seed), observed=observed)
        if self._outputs.distributions is None:
            return draws
        return self._distributions(np.concatenate(draws)).reshape(n, len(runs))

    def noise_sd(self, X: Any) -> pd.DataFrame | pd.Series:
        """That of one observation, by output; for a distribution, in W2."""
        runs = self._combined.geometry.read(X)
        sds = np.column_stack([own.noise_sd(runs) for own in self._combined.by_output.values()])
        if self._outputs.distributions is None:
            return pd.DataFrame(sds, runs.index, self._outputs.names)
        return pd.Series(np.sqrt(sds**2 @ WEIGHTS), runs.index, name="noise_sd")

    def summary(self) -> pd.DataFrame:
        """Each component's parameters."""
        return pd.concat(
            dict(enumerate(fit.summary() for fit in self.components)), names=["component"]
        )

    def expression(self, inputs: Any) -> dict[Hashable, tuple[Any, Any]]:
        """For each output that is a number, its mean and covariance as PyTensor variables."""
        from ..symbolic.expression import expression

        if self._outputs.distributions is not None:
            raise TypeError("A distribution as the response has no expression; use a component's.")
        return {
            name: expression(own.ensemble(), inputs)
            for name, own in self._combined.by_output.items()
        }

    def thinned(self, draws: int = 200) -> MultiOutputFit:
        """A lighter posterior; see `PosteriorFit.thinned`."""
        if self.method != "nuts":
            raise TypeError("A plug-in fit has no draws to thin.")
        return MultiOutputFit(self.model, [fit.thinned(draws) for fit in self.components])

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, atomically, for `bayeswass.load`."""
        arrays, settings = records.store_table(self.components[0]._problem.rows.table)
        groups = {records.OWN: xr.Dataset(arrays)}
        groups[records.OUTPUTS], settings["outputs"] = records.store_outputs(
            *self.model._reduction[:2]
        )
        settings |= {"choices": self.model._reduction.choices, "components": []}
        for k, fit in enumerate(self.components):
            own, record, attrs = fit._record()
            groups |= {f"component_{k}/{name}": group for name, group in own.items()}
            settings["components"].append(record | {"attrs": attrs})
        archive.write(path, groups, settings, {})

    def _checked(self) -> MultiOutputFit:
        self._combined.check()
        return self

    def _distributions(self, quantiles: np.ndarray) -> np.ndarray:
        return objects([self._outputs.as_distribution(own) for own in quantiles])

    def _table(self, tables: list[np.ndarray], index: pd.Index) -> pd.DataFrame:
        if self._outputs.distributions is None:
            labels = [
                (name, column)
                for name, own in self._combined.by_output.items()
                for column in own.columns
            ]
            return pd.DataFrame(np.hstack(tables), index, pd.MultiIndex.from_tuples(labels))
        mean, sd, lower, upper = np.transpose(tables)[:4]
        mean, lower, upper = map(self._distributions, (mean, lower, upper))
        return pd.DataFrame(
            {"mean": mean, "sd": np.sqrt(sd**2 @ WEIGHTS), "lower": lower, "upper": upper}, index
        )

    def __predictors__(self) -> Combined:
        return self._combined

    def __repr__(self) -> str:
        lines = [f"Component {k}: {fit._headline()}" for k, fit in enumerate(self.components)]
        return "\n".join([*lines, repr(self.model)])

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{escape(repr(self))}</pre>'
