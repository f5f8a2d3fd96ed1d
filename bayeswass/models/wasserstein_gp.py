"""The model that users make, and its three ways of fitting."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Hashable, Mapping
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..gp.latent import Options, Problem
from ..gp.observations import Rows, check_size, group, read_rows
from ..gp.plugin import plug_in
from ..gp.trend import Trend
from ..likelihoods.base import Setup, set_up
from ..selection.options import Chooser, build, with_knots
from ..selection.scoring import widened
from ..support import checks
from ..support.messages import listing
from ..transforms.response import NAMED
from .plugin_fit import PluginFit

if TYPE_CHECKING:
    from ..inference.sampling import Sampler
    from .posterior_fit import PosteriorFit


class WassersteinGP:
    """A Gaussian process over numbers and distributions. It never changes once made.

    The response is ``g(x)' beta + E[alpha(h(t))] + Z``. Z has variance sigma2, and a correlation
    that falls with the sum over inputs of theta times the squared difference, or squared W2.

    Parameters
    ----------
    X : DataFrame
        A row for each run, and a column of numbers or of distributions for each input. Rows
        that repeat are replicates.
    y : array or Series
        The responses. A Series is matched to X by its index.
    kernel : str
        Such as "gaussian" or "matern52"; docs/model.md has the table.
    trend : {"linear", "constant", "zero"} or Trend
    knots : int, optional
        The number of knots of each alpha. By default from 2 to 10, as the runs allow.
    noise : None, "estimate", "varying", number or array
        Interpolate, learn one noise level, learn how it changes with the inputs, or take these
        standard errors.
    priors : dict or "flat", optional
        PyMC distributions or "flat" for any of "theta", "beta", "gamma", "sigma2" and "noise".
    metric : {"w2", "learned"}
        "learned" gives each distribution a theta for its mean, sd, smooth features and shape,
        and lets the data set the size and smoothness of alpha. Theta is then free of units.
    separable : bool
        Multiply one kernel for each input, rather than take one of the summed distance.
    transform : None, "log", "sqrt", "logit" or "auto"
        The process models this function of y; results stay in y's units. "auto" chooses among no
        transform, the square root, the fourth root and the log.
    log : list of names
        The inputs to take on a log scale.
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
        transform: str | None = None,
        log: Collection[Hashable] = (),
    ) -> None:
        options = Options(
            kernel=kernel,
            trend=trend,
            knots=knots,
            priors=priors,
            metric=metric,
            separable=separable,
            log=log,
        )
        self._choose(read_rows(X, y, noise), options, transform, free=set(), show=True)

    @classmethod
    def _chosen(
        cls, rows: Rows, options: Options, transform: Any, free: set[str], *, show: bool
    ) -> WassersteinGP:
        model = cls.__new__(cls)
        model._choose(rows, options, transform, free=free, show=show)
        return model

    @classmethod
    def _of(cls, setup: Setup, choices: list[str]) -> WassersteinGP:
        model = cls.__new__(cls)
        model._setup, model._choices = setup, choices
        return model

    def _choose(
        self, rows: Rows, options: Options, transform: Any, *, free: set[str], show: bool
    ) -> None:
        """Set the model up, with the ``free`` options chosen from the data."""
        if transform is not None:
            checks.choice(transform, "transform, unless None,", [*NAMED, "auto"])
        settings = {} if transform == "auto" else {"transform": transform}
        self._choices: list[str] = []
        if chosen := free | ({"transform"} if transform == "auto" else set()):
            first = rows.table.distinct()[0]
            check_size(len(first), len(rows.table.columns), len(rows.y))
            chooser = Chooser([rows], options, settings, chosen)
            settings = chooser.choose(show=show)
            self._choices = [*map(str, chooser.choices.values())]
        rows, options, link = build(rows, options, settings)
        grouping = group(rows, options.measure, rounded=True)
        if free:
            self._setup = widened(set_up(rows, with_knots(options, grouping), link, grouping))
        else:
            self._setup = set_up(rows, options, link, grouping)

    @property
    def _problem(self) -> Problem:
        return self._setup.problem

    @property
    def X(self) -> pd.DataFrame:
        """A copy of the training inputs."""
        return self._problem.rows.table.frame()

    @property
    def y(self) -> pd.Series:
        """A copy of the training responses."""
        rows = self._setup.rows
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
        sampler: Sampler = "auto",
    ) -> PosteriorFit:
        """Sample the posterior of `build_model` with NUTS.

        Coefficients with Gaussian or flat priors are integrated out, and then drawn exactly. A
        warm-up, whose pilot runs grow with ``tune``, raises ``target_accept`` if they diverge, and
        thins the chains if they mix slowly. Above 200 runs an independence Metropolis chain serves
        where it is quicker, unless ``sampler="nuts"``; the fit's ``repr`` names the one used.
        """
        from ..inference.sampling import Settings

        settings = Settings(
            draws=draws,
            chains=chains,
            tune=tune,
            target_accept=target_accept,
            sampler=sampler,
            progressbar=progressbar,
        )
        fit = self._sample(settings, seed)
        fit._surrogate.check()
        return fit

    def build_model(self) -> Any:
        """A new ``pm.Model`` with this model's priors, named dimensions and observed ``y``.

        That y is on the transformed scale, and is each distinct run's mean.
        """
        from ..symbolic.model import build

        return build(self._problem)

    def _sample(self, settings: Any, seed: checks.Seed) -> PosteriorFit:
        from ..gp import posterior
        from .posterior_fit import PosteriorFit

        groups, left_out = posterior.sample(self._problem, settings, seed)
        groups["log_likelihood"]["y"] += self._setup.log_jacobians()
        return PosteriorFit(self, groups, left_out=left_out)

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
                raise ValueError(f"theta must name exactly {listing(columns)}.")
            theta = [theta[name] for name in columns]
        values = checks.vector([theta] * len(columns) if np.ndim(theta) == 0 else theta, "theta")
        if len(values) != len(columns) or (values <= 0).any():
            raise ValueError(f"theta needs a positive number for {listing(columns)}.")
        return values

    def __repr__(self) -> str:
        chosen = ["Chosen by leave-one-out:", *self._choices] if self._choices else []
        return "\n  ".join(
            [f"WassersteinGP of {self._setup.rows.name} {describe(self._setup)}", *chosen]
        )

    def _repr_html_(self) -> str:
        text = escape(repr(self)).replace("\n", "<br>")
        return f'<p class="tex2jax_ignore mathjax_ignore">{text}</p>'


def quiet_mle(model: WassersteinGP) -> PluginFit:
    """`fit_mle` without its warnings, for one candidate among several."""
    return PluginFit(model, plug_in(model._problem, "mle", show=True))


def with_defaults(given: dict[str, Any]) -> tuple[Options, Any, Any]:
    """Keyword arguments of `WassersteinGP` as its options, its noise and its transform."""
    parameters = list(inspect.signature(WassersteinGP).parameters.values())[2:]
    settings = {parameter.name: parameter.default for parameter in parameters}
    if strangers := [name for name in given if name not in settings]:
        raise TypeError(f"There is no option {listing(strangers)}; use {listing(settings, 12)}.")
    settings |= given
    noise, transform = settings.pop("noise"), settings.pop("transform")
    return Options(**settings), noise, transform


def describe(setup: Setup) -> str:
    """The inputs, runs and options, in one line."""
    problem, rows, options = setup.problem, setup.rows, setup.problem.options
    runs, regressors = problem.geometry.runs, problem.regressors
    inputs = [
        "log " * (name in options.log) + str(name) + f" ({kind.noun})" * (kind.noun != "number")
        for name, kind in runs.kinds.items()
    ]
    size = f"{len(runs)} runs"
    if len(rows.y) > len(runs):
        repeats = f"{len(rows.y) - len(runs)} repeats set aside"
        size += f" ({repeats if problem.count == len(runs) else f'{len(rows.y)} replicates'})"
    kernel = "separable " * options.separable + options.kernel
    g = "custom" if callable(regressors.trend.g) else regressors.trend.g
    words = [size, f"{kernel} kernel", f"{g} trend"]
    if problem.geometry.learned:
        words.append("learned metric")
    elif regressors.bases:
        words.append(f"{next(iter(regressors.bases.values())).size} knots")
    noise = "estimated" if rows.estimated else "no" if rows.exact else "known"
    noise = "varying" if rows.varying else noise
    words += [f"{noise} noise", *([f"{setup.link.name} transform"] if setup.link else [])]
    if options.widening > 1:
        words.append(f"surface variance times {options.widening:g}")
    return f"on {', '.join(inputs)}: {', '.join(words)}"
