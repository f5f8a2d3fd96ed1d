"""The training runs and the model's settings, checked once."""

from __future__ import annotations

import copy
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..inputs.geometry import Geometry
from ..inputs.runs import Runs
from ..kriging import kernels
from ..kriging.algebra import KrigingData
from ..support import checks
from ..support.archive import FORMAT
from . import priors
from .coefficients import Coefficients, coefficients, identified, intercept, spread
from .observations import LEAST_DF, Averages, Grouping, Rows, average, counted, group
from .trend import Regressors, as_trend

_JITTER_PER_RUN = 1e-13
_UNTIED_SLOPE = 5.0  # In spreads of the response for each sd, as in the default prior of beta.


class TooFewRuns(ValueError):
    """The trend leaves too few degrees of freedom."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings of a model, as `WassersteinGP` documents them."""

    kernel: str
    trend: Any
    knots: int | None
    priors: Any
    metric: str = "w2"
    separable: bool = False
    log: Collection[Hashable] = ()
    widening: float = 1.0  # See `emulators.trials.widened`.
    format_version: int = FORMAT  # That of the file that a fit came from, whose rules it keeps.

    def __post_init__(self) -> None:
        checks.choice(self.kernel, "kernel", kernels.KERNELS)
        checks.flag(self.separable, "separable")
        names = self.log if pd.api.types.is_list_like(self.log) else [self.log]
        object.__setattr__(self, "log", () if self.log is None else tuple(names))

    def measure(self, runs: Runs) -> Geometry:
        return Geometry(runs, self.metric, self.log)


class Problem:
    """Everything that a fit depends on, apart from its hyperparameters.

    Attributes
    ----------
    rows, source
        The table as given, and which of the runs each of its rows is.
    geometry, averages
        The distinct runs.
    y, se, shares
        Their means, known standard errors, and shares of an estimated noise's variance.
    u : (coefficients, runs)
        The regressors.
    flat, prior : Coefficients
        Those of the trend under flat priors, but for a learned alpha, and under the model's.
    spread : float
        The size of the response's variation, to which the default priors are scaled.
    sizes, priors : dict
        By parameter.
    """

    def __init__(self, rows: Rows, options: Options, grouping: Grouping | None = None) -> None:
        self.rows, self.options, self.estimated = rows, options, rows.estimated
        self.geometry, self.source = grouping or group(
            rows, options.measure, rounded=options.format_version > 1
        )
        averages = average(rows, self.source)
        self._set_averages(
            averages.without_copies() if rows.estimated and options.format_version > 1 else averages
        )
        self.jitter = _JITTER_PER_RUN * self.count
        self._set_trend()
        self._check_enough()
        self._set_priors()

    @property
    def grouping(self) -> Grouping:
        return Grouping(self.geometry, self.source)

    @property
    def count(self) -> int:
        """Of the observations, replicates included."""
        return len(self.y) + int(self.averages.df.sum())

    @property
    def df(self) -> int:
        return self.count - int((self.flat.precision == 0).sum())

    @property
    def factors(self) -> list[int]:
        return self.geometry.factors(separable=self.options.separable)

    def data(self, coefs: Coefficients) -> KrigingData:
        return KrigingData(
            pairs=self.geometry.pairs,
            regressors=np.ascontiguousarray(coefs.root.T @ self.u),
            y=self.y - coefs.centre @ self.u,
            precision=coefs.precision,
            groups=coefs.groups,
            log_orders=coefs.log_orders,
            se2=self.se**2,
            noisy=self.estimated,
            noise_shares=self.shares,
            within_df=float(self.averages.df.sum()),
            within_ss=float(self.averages.ss.sum()),
            kernel_spec=kernels.KernelSpec.of(self.options.kernel, self.factors),
            jitter=self.jitter,
            floor=len(self.y) * (1e-8 * self.spread) ** 2,
        )

    def unseen(self, runs: Runs) -> np.ndarray:
        """The sds of effects (rows) on new runs (columns) of which the training runs say nothing.

        They are those of breaking a tie, and of mass beyond the training supports.
        """
        effects = [*_UNTIED_SLOPE * self.geometry.departures(runs)]
        for name, basis in self.regressors.bases.items():
            if name in runs.columns and name in self.geometry.scales:
                beyond = basis.overshoot(runs[name]) / self.geometry.scales[name]
                effects.append(beyond / np.hypot(1, beyond))
        return self.spread * np.reshape(effects, (len(effects), len(runs)))

    def subset(self, runs: np.ndarray) -> Problem:
        """The same model and priors on some of the runs."""
        part = copy.copy(self)
        part.geometry = self.geometry.take(runs)
        part._set_averages(self.averages.take(runs))
        part.u = self.u[:, runs]
        part.flat = identified(self.flat, part.u / self.spread)
        part.prior = identified(self.prior, part.u / self.spread)
        return part

    def at_most(self, n: int) -> Problem:
        """A subset that is the same every time."""
        if len(self.y) <= n:
            return self
        return self.subset(np.random.default_rng(0).permutation(len(self.y))[:n])

    def with_noise(self) -> Problem:
        """The same runs, with a noise to be estimated under a flat prior."""
        noisy = copy.copy(self)
        noisy.estimated = True
        noisy.sizes = self.sizes | {"noise": 1}
        every = self.priors | {"noise": priors.FLAT}
        noisy.priors = {name: every[name] for name in priors.NAMES if name in every}
        return noisy

    def plain(self) -> Problem:
        """The same runs under a Gaussian kernel, a constant trend and an estimated noise."""
        plain = self.with_noise()
        plain.options = replace(self.options, kernel="gaussian")
        plain._set_averages(Averages(self.y, np.ones(len(self.y)), *np.zeros((3, len(self.y)))))
        plain.u = np.ones((1, len(self.y)))
        plain.flat = Coefficients.intercept(self.y.mean(), self.spread)
        plain.sizes |= dict.fromkeys(priors.SHRINKAGE, 0)
        plain.priors = dict.fromkeys(["theta", "sigma2", "noise"], priors.FLAT)
        return plain

    def labels(self) -> dict[str, list[str]]:
        """Text for each entry of the vector parameters."""
        for digits in range(4, 18):
            gamma = [f"{name} @ {knot:.{digits}g}" for name, knot in self.regressors.gamma]
            if len(set(gamma)) == len(gamma):
                break
        theta, beta = map(str, self.geometry.labels), map(str, self.regressors.beta)
        alphas = [str(name) for name in self.regressors.bases if self.geometry.learned]
        labels = {"theta": list(theta), "beta": list(beta), "gamma": gamma}
        return labels | dict.fromkeys(priors.SHRINKAGE, alphas)

    def coords(self) -> dict[str, Any]:
        """The coordinates of the PyMC model and of its draws."""
        coords = {priors.DIMENSIONS[name][0]: own for name, own in self.labels().items() if own}
        return coords | {"run": np.unique(self.source, return_index=True)[1]}

    def _set_averages(self, averages: Averages) -> None:
        self.averages, self.y, ones = averages, averages.y, np.ones(len(averages.y))
        self.se = 0 * ones if self.estimated else np.sqrt(averages.variance)
        self.shares = averages.variance if self.estimated else ones

    def _coefficients(self, given: dict[str, priors.Prior]) -> Coefficients:
        """They are scaled to the observations, so a run counts once for each replicate."""
        rows = counted(self.rows, self.source)
        return coefficients(self.regressors, self.u[:, self.source[rows]], self.rows.y[rows], given)

    def _set_trend(self) -> None:
        trend = as_trend(self.options.trend)
        self.regressors = Regressors(
            trend,
            self.geometry,
            self.options.knots,
            runs=self.count,
            long_tails=self.options.format_version > 1,
        )
        self.u = self.regressors(self.geometry.runs)
        has_intercept = intercept(self.u[: len(self.regressors.beta)]) is not None
        self.spread = spread(self.rows.y[counted(self.rows, self.source)], centred=has_intercept)
        learned = (
            {"gamma": priors.Prior("learned", {"flat_line": True})} if self.geometry.learned else {}
        )
        self.flat = self._coefficients(learned)

    def _set_priors(self) -> None:
        self.sizes = {
            "theta": self.geometry.size,
            "beta": len(self.regressors.beta),
            "gamma": len(self.regressors.gamma),
            "sigma2": 1,
            "noise": int(self.estimated),
        } | dict.fromkeys(priors.SHRINKAGE, len(self.regressors.bases) * self.geometry.learned)
        defaults = priors.defaults(
            self.geometry.mean_squared, self.geometry.prior_offsets, self.spread
        )
        self.priors = priors.resolve(self.options.priors, defaults, self.sizes)
        self.prior = self._coefficients(self.priors)

    def _check_enough(self) -> None:
        if self.df >= LEAST_DF:
            return
        terms = self.count - self.df
        if self.df == 0:  # The runs, not the trend, have limited the rank.
            shrunk = int(np.count_nonzero(self.flat.precision))
            terms = max(len(self.u) - (shrunk or len(self.regressors.bases)), terms)
        raise TooFewRuns(
            f"Too few runs: a trend of {terms} terms needs at least {terms + LEAST_DF} "
            f"distinct runs, and there are {len(self.y)}. Add runs, or use fewer knots or "
            "trend='constant'."
        )
