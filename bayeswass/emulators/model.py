"""The model that users make, and its three ways of fitting."""

from __future__ import annotations

from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..gp.observations import read_rows
from ..gp.plugin import plug_in
from ..gp.problem import Options, Problem
from ..gp.trend import Trend
from ..support import checks
from .plugin_fit import PluginFit

if TYPE_CHECKING:
    from .posterior_fit import PosteriorFit


class WassersteinGP:
    """A Gaussian process over numbers and distributions. It never changes once made.

    The response is ``g(x)' beta + E[alpha(h(t))] + Z``. Z has variance sigma2, and a correlation
    that falls with the sum over inputs of theta times the squared difference, or squared W2.

    Parameters
    ----------
    X : DataFrame
        A row for each run, and a column of numbers or of distributions for each input.
    y : array or Series
        The responses. A Series is matched to X by its index.
    kernel : str
        Such as "gaussian" or "matern52"; docs/model.md has the table.
    trend : {"linear", "constant", "zero"} or Trend
    knots : int, optional
        The number of knots of each alpha. By default from 2 to 10, as the runs allow.
    noise : None, "estimate", number or array
        Interpolate, learn the noise's standard deviation, or take these standard errors.
    priors : dict or "flat", optional
        PyMC distributions or "flat" for any of "theta", "beta", "gamma", "sigma2" and "noise".
    metric : {"w2", "learned"}
        "learned" gives each distribution a theta for its mean, sd, smooth features and shape,
        and lets the data set the size and smoothness of alpha. Theta is then free of units.
    separable : bool
        Multiply one kernel for each input, rather than take one of the summed distance.
    """

    def __init__(
        self,
        X: pd.DataFrame,
        y: Any,
        kernel: str = "gaussian",
        trend: str | Trend = "linear",
        knots: int | None = None,
        noise: Any = None,
        priors: Mapping[str, Any] | str | None = None,
        *,
        metric: str = "w2",
        separable: bool = False,
    ) -> None:
        options = Options(
            kernel=kernel,
            trend=trend,
            knots=knots,
            priors=priors,
            metric=metric,
            separable=separable,
        )
        self._problem = Problem(read_rows(X, y, noise), options)

    @classmethod
    def _of(cls, problem: Problem) -> WassersteinGP:
        model = cls.__new__(cls)
        model._problem = problem
        return model

    @property
    def X(self) -> pd.DataFrame:
        """A copy of the training inputs."""
        return self._problem.rows.table.frame()

    @property
    def y(self) -> pd.Series:
        """A copy of the training responses."""
        rows = self._problem.rows
        return pd.Series(rows.y.copy(), rows.table.index, name=rows.name)

    def fit_mle(
        self, theta: Any = None, *, starts: int | None = None, progressbar: bool = True
    ) -> PluginFit:
        """Maximise the likelihood, from 10 starts for up to 100 runs and from 4 for more.

        A given ``theta`` is held fixed: one number, one for each part, or a dict or Series.
        """
        return self._plug_in("mle", starts, theta=self._theta(theta), show=progressbar)

    def fit_map(self, *, starts: int | None = None, progressbar: bool = True) -> PluginFit:
        """Plug in the theta at the mode of `build_model`, as ``pm.find_MAP`` defines it."""
        return self._plug_in("map", starts, theta=None, show=progressbar)

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: checks.Seed = None,
        progressbar: bool = True,
        *,
        tune: int = 300,
        target_accept: float = 0.8,
    ) -> PosteriorFit:
        """Sample the posterior of `build_model` with NUTS.

        Coefficients with Gaussian or flat priors are integrated out, and then drawn exactly.
        """
        from ..gp import posterior
        from ..inference.nuts import Settings
        from .posterior_fit import PosteriorFit

        settings = Settings(
            draws=draws,
            chains=chains,
            tune=tune,
            target_accept=target_accept,
            progressbar=progressbar,
        )
        fit = PosteriorFit(self, posterior.sample(self._problem, settings, seed))
        fit._surrogate.check()
        return fit

    def build_model(self) -> Any:
        """A new ``pm.Model`` with this model's priors, named dimensions and observed ``y``."""
        from ..symbolic.model import build

        return build(self._problem)

    def _plug_in(
        self, method: str, starts: int | None, *, theta: np.ndarray | None, show: bool
    ) -> PluginFit:
        starts = None if starts is None else checks.count(starts, "starts")
        fit = PluginFit(self, plug_in(self._problem, method, starts, theta=theta, show=show))
        if theta is None:
            fit._surrogate.check()
        return fit

    def _theta(self, theta: Any) -> np.ndarray | None:
        columns = self._problem.geometry.labels
        if theta is None:
            return None
        if isinstance(theta, Mapping | pd.Series):
            if set(theta.keys()) != set(columns):
                raise ValueError(f"theta must name exactly {checks.listing(columns)}.")
            theta = [theta[name] for name in columns]
        values = checks.vector([theta] * len(columns) if np.ndim(theta) == 0 else theta, "theta")
        if len(values) != len(columns) or (values <= 0).any():
            raise ValueError(f"theta needs a positive number for {checks.listing(columns)}.")
        return values

    def __repr__(self) -> str:
        problem = self._problem
        rows, runs, regressors = problem.rows, problem.geometry.runs, problem.regressors
        inputs = [
            str(name) if kind.noun == "number" else f"{name} ({kind.noun})"
            for name, kind in runs.kinds.items()
        ]
        g = "custom" if callable(regressors.trend.g) else regressors.trend.g
        knots = "".join(f", {basis.size} knots" for basis in list(regressors.bases.values())[:1])
        noise = "estimated" if problem.estimated else "no" if rows.exact else "known"
        if problem.geometry.learned:
            knots = ", learned metric"
        kernel = "separable " * problem.options.separable + problem.options.kernel
        repeats = len(rows.y) - len(runs)
        aside = f" ({repeats} repeats set aside)" if repeats else ""
        return (
            f"WassersteinGP of {rows.name} on {', '.join(inputs)}: {len(runs)} runs{aside}, "
            f"{kernel} kernel, {g} trend{knots}, {noise} noise"
        )

    def _repr_html_(self) -> str:
        return f'<p class="tex2jax_ignore mathjax_ignore">{escape(repr(self))}</p>'


def quiet_mle(model: WassersteinGP) -> PluginFit:
    """`fit_mle` without its warnings, for one candidate among several."""
    return PluginFit(model, plug_in(model._problem, "mle", show=True))
