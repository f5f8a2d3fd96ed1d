"""The model that users make, and its three ways of fitting."""

from __future__ import annotations

from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .. import _checks
from .noise import warn_if_noisy
from .optimise import maximise
from .plugin import PluginFit
from .priors import DIMENSIONS
from .problem import Problem
from .target import Target
from .trend import Trend

if TYPE_CHECKING:
    from .posterior import PosteriorFit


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
    kernel : {"gaussian", "matern52", "matern32", "exponential"}
    trend : {"linear", "constant", "zero"} or Trend
    knots : int, optional
        The number of knots of each alpha. By default from 2 to 10, as the runs allow.
    noise : None, "estimate", number or array
        Interpolate, learn the noise's standard deviation, or take these standard errors.
    priors : dict or "flat", optional
        PyMC distributions or "flat" for any of "theta", "beta", "gamma", "sigma2" and "noise".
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
    ) -> None:
        self._problem = Problem(X, y, kernel, trend, knots, noise, priors)

    @property
    def X(self) -> pd.DataFrame:
        """A copy of the training inputs."""
        return self._problem.table.frame()

    @property
    def y(self) -> pd.Series:
        """A copy of the training responses."""
        problem = self._problem
        return pd.Series(problem.response.copy(), problem.table.index, name=problem.name)

    def fit_mle(
        self, theta: Any = None, *, starts: int | None = None, progressbar: bool = True
    ) -> PluginFit:
        """Maximise the likelihood, from 10 starts for up to 100 runs and from 4 for more.

        A given ``theta`` is held fixed: one number, one for each column, or a dict or Series.
        """
        fit = self._plug_in("mle", starts, progressbar, self._theta(theta))
        if theta is None:
            warn_if_noisy(fit._process)
        return fit

    def fit_map(self, *, starts: int | None = None, progressbar: bool = True) -> PluginFit:
        """Plug in the theta at the mode of `build_model`, as ``pm.find_MAP`` defines it."""
        fit = self._plug_in("map", starts, progressbar, None)
        warn_if_noisy(fit._process)
        return fit

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: _checks.Seed = None,
        progressbar: bool = True,
        *,
        tune: int = 300,
        target_accept: float = 0.8,
    ) -> PosteriorFit:
        """Sample the posterior of `build_model` with NUTS.

        Coefficients with Gaussian or flat priors are integrated out, and then drawn exactly.
        """
        from . import nuts, posterior

        settings = nuts.Settings(draws, chains, tune, target_accept, progressbar).checked()
        fit = posterior.sample(self, settings, seed)
        warn_if_noisy(fit._process)
        return fit

    def build_model(self) -> Any:
        """A new ``pm.Model`` with this model's priors, named dimensions and observed ``y``."""
        from .pymc_model import build

        return build(self._problem, self._coords())

    def _plug_in(
        self, method: str, starts: int | None, show: bool, theta: np.ndarray | None
    ) -> PluginFit:
        starts = None if starts is None else _checks.count(starts, "starts")
        target = Target(self._problem, method)
        mode = maximise(target, starts, theta, show)[0]
        if not mode.converged:
            _checks.warn(
                "The optimiser stopped before it converged. Try more starts, a Matérn kernel, or "
                "sample()."
            )
        hyper = target.hyperparameters(mode.vector[None])
        return PluginFit(
            self, hyper if theta is None else hyper._replace(theta=theta[None]), method
        )

    def _theta(self, theta: Any) -> np.ndarray | None:
        columns = self._problem.runs.columns
        if theta is None:
            return None
        if isinstance(theta, Mapping | pd.Series):
            if set(theta.keys()) != set(columns):
                raise ValueError(f"theta must name exactly the inputs {_checks.listing(columns)}.")
            theta = [theta[name] for name in columns]
        values = _checks.vector([theta] * len(columns) if np.ndim(theta) == 0 else theta, "theta")
        if len(values) != len(columns) or (values <= 0).any():
            raise ValueError(f"theta needs a positive number for {_checks.listing(columns)}.")
        return values

    def _labels(self) -> dict[str, list[str]]:
        """Text for each entry of the vector parameters."""
        regressors = self._problem.regressors
        for digits in range(4, 18):
            gamma = [f"{name} @ {knot:.{digits}g}" for name, knot in regressors.gamma]
            if len(set(gamma)) == len(gamma):
                break
        theta, beta = map(str, self._problem.runs.columns), map(str, regressors.beta)
        return {"theta": list(theta), "beta": list(beta), "gamma": gamma}

    def _coords(self) -> dict[str, Any]:
        coords = {DIMENSIONS[name][0]: labels for name, labels in self._labels().items() if labels}
        return coords | {"run": np.unique(self._problem.source, return_index=True)[1]}

    def __repr__(self) -> str:
        problem = self._problem
        runs, regressors = problem.runs, problem.regressors
        inputs = [
            f"{c} (distribution)" if c in runs.distributions else str(c) for c in runs.columns
        ]
        g = "custom" if callable(regressors.trend.g) else regressors.trend.g
        knots = "".join(f", {basis.size} knots" for basis in list(regressors.bases.values())[:1])
        noise = "estimated" if problem.estimated else "no" if problem.noise is None else "known"
        repeats = len(problem.table) - len(runs)
        aside = f" ({repeats} repeats set aside)" if repeats else ""
        return (
            f"WassersteinGP of {problem.name} on {', '.join(inputs)}: {len(runs)} runs{aside}, "
            f"{problem.kernel} kernel, {g} trend{knots}, {noise} noise"
        )

    def _repr_html_(self) -> str:
        return f'<p class="tex2jax_ignore mathjax_ignore">{escape(repr(self))}</p>'
