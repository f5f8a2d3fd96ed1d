"""The latent Gaussian process before it is fitted: its data, trend and priors, checked once."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..inputs.columns import once_each
from ..inputs.runs import Runs
from ..kriging.algebra import KrigingData
from ..kriging.kernels import KernelSpec
from ..support.messages import Message, Option
from . import priors
from .coefficients import CoefficientPrior, coefficient_prior_for, identified, intercept, scale_of
from .local_inflation import LocalInflation
from .observations import Observations
from .options import ModelOptions
from .replicates import (
    LEAST_DF,
    DistinctRuns,
    RunMeans,
    average_replicates,
    find_distinct_runs,
    informative_rows,
)
from .trend import Regressors, as_trend

_JITTER_PER_RUN = 1e-13
_UNTIED_SLOPE = 5.0  # In scales of the response for each sd, as in the default prior of beta.


class TooFewRuns(ValueError):
    """The trend leaves too few degrees of freedom."""


class LatentGP:
    """Everything that a fit depends on, apart from its hyperparameters. Its noise is normal.

    Attributes
    ----------
    observations, run_of_row
        The rows on the latent scale, and which of the distinct runs each is.
    geometry, run_means
        The distinct runs' inputs and responses.
    y, se, noise_shares
        Their means, known standard errors, and shares of an estimated noise's variance.
    u : (coefficients, runs)
        The transpose of the paper's U: the trend's regressors.
    flat_coefficients, prior_coefficients : CoefficientPrior
        Those of the trend under flat priors, but for a learned alpha, and under the model's.
    y_scale : float
        The size of the response's variation, to which the default priors are scaled.
    sizes, priors : dict
        By parameter.
    local_inflation
        Any factor on the predictive sd, beside the one among the options.
    """

    local_inflation: LocalInflation | None = None

    def __init__(
        self,
        observations: Observations,
        options: ModelOptions,
        distinct: DistinctRuns | None = None,
    ) -> None:
        self.observations, self.options = observations, options
        self.estimates_noise = observations.estimates_noise
        self.geometry, self.run_of_row = distinct or find_distinct_runs(observations, options)
        run_means = average_replicates(observations, self.run_of_row)
        if self.estimates_noise and options.format_version > 1:
            run_means = run_means.without_copies()
        self._set_run_means(run_means)
        self.jitter = _JITTER_PER_RUN * self.n_observations
        self._set_trend()
        self._check_enough()
        self._set_priors()

    @property
    def distinct(self) -> DistinctRuns:
        return DistinctRuns(self.geometry, self.run_of_row)

    @property
    def n_observations(self) -> int:
        """Replicates included."""
        return len(self.y) + int(self.run_means.df.sum())

    @property
    def df(self) -> int:
        return self.n_observations - int((self.flat_coefficients.precision == 0).sum())

    @property
    def factors(self) -> list[int]:
        return self.geometry.factors(separable=self.options.separable)

    def data(self, coefficient_prior: CoefficientPrior) -> KrigingData:
        return KrigingData(
            pairs=self.geometry.pairs,
            regressors=np.ascontiguousarray(coefficient_prior.root.T @ self.u),
            y=self.y - coefficient_prior.centre @ self.u,
            precision=coefficient_prior.precision,
            groups=coefficient_prior.groups,
            log_orders=coefficient_prior.log_orders,
            se2=self.se**2,
            noisy=self.estimates_noise,
            noise_shares=self.noise_shares,
            within_df=float(self.run_means.df.sum()),
            within_ss=float(self.run_means.ss.sum()),
            kernel_spec=KernelSpec.of(self.options.kernel, self.factors),
            jitter=self.jitter,
            floor=len(self.y) * (1e-8 * self.y_scale) ** 2,
        )

    def extrapolation_sds(self, runs: Runs) -> np.ndarray:
        """The sds of effects (rows) on new runs (columns) of which the training runs say nothing.

        They are those of breaking a tie, and of mass beyond the training supports.
        """
        effects = [*_UNTIED_SLOPE * self.geometry.departures(runs)]
        for name, basis in self.regressors.bases.items():
            if name in runs.columns and name in self.geometry.scales:
                beyond = once_each(basis.overshoot, runs[name]) / self.geometry.scales[name]
                effects.append(beyond / np.hypot(1, beyond))
        return self.y_scale * np.reshape(effects, (len(effects), len(runs)))

    def subset(self, runs: np.ndarray) -> LatentGP:
        """The same model and priors on some of the runs."""
        subset = self.with_run_means(self.run_means.take(runs))
        subset.geometry = self.geometry.take(runs)
        subset.u, subset.local_inflation = self.u[:, runs], None
        subset.flat_coefficients = identified(self.flat_coefficients, subset.u / self.y_scale)
        subset.prior_coefficients = identified(self.prior_coefficients, subset.u / self.y_scale)
        return subset

    def at_most(self, runs: int) -> LatentGP:
        """A subset that is the same every time."""
        if len(self.y) <= runs:
            return self
        return self.subset(np.random.default_rng(0).permutation(len(self.y))[:runs])

    def with_run_means(self, run_means: RunMeans) -> LatentGP:
        """The same model and priors, with other responses."""
        changed = copy.copy(self)
        changed._set_run_means(run_means)
        return changed

    def with_pseudo_observations(self, y: np.ndarray, variance: np.ndarray) -> LatentGP:
        """With one normal observation of known variance for each run, in place of its rows."""
        if isinstance(self.options.priors, Mapping) and "noise" in self.options.priors:
            raise ValueError(
                "With a family or censored responses the noise is estimated once and then held, so "
                "it takes no prior. Leave 'noise' out of priors."
            )
        pseudo = copy.copy(self)
        pseudo.estimates_noise, pseudo.sizes = False, self.sizes | {"noise": 0}
        pseudo.priors = {name: prior for name, prior in self.priors.items() if name != "noise"}
        pseudo._set_run_means(RunMeans.unreplicated(y, variance))
        pseudo._check_enough()
        return pseudo

    def with_built_in_priors(self) -> LatentGP:
        """With the default in place of any that is improper, or that PyMC would have to compile."""
        kept = {
            n: prior for n, prior in self.priors.items() if prior.family not in ("flat", "other")
        }
        if len(kept) == len(self.priors):
            return self
        changed = copy.copy(self)
        changed.options = replace(self.options, priors=kept)
        changed._set_priors()
        changed.options = self.options
        return changed

    def with_variance_inflation(self, factor: float, local: LocalInflation | None) -> LatentGP:
        inflated = copy.copy(self)
        inflated.local_inflation = local
        inflated.options = replace(self.options, variance_inflation=factor)
        return inflated

    def with_nugget(self) -> LatentGP:
        """The same runs, with a noise to be estimated under a flat prior."""
        noisy = copy.copy(self)
        noisy.estimates_noise = True
        noisy.sizes = self.sizes | {"noise": 1}
        unordered = self.priors | {"noise": priors.FLAT}
        noisy.priors = {name: unordered[name] for name in priors.NAMES if name in unordered}
        return noisy

    def for_screening(self) -> LatentGP:
        """The same runs under a Gaussian kernel, a constant trend and an estimated noise."""
        plain = self.with_nugget()
        plain.options = replace(self.options, kernel="gaussian")
        plain._set_run_means(RunMeans.unreplicated(self.y, np.ones(len(self.y))))
        plain.u = np.ones((1, len(self.y)))
        plain.flat_coefficients = CoefficientPrior.intercept(self.y.mean(), self.y_scale)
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
        alphas = [*map(str, self.regressors.bases)] if self.geometry.learned else []
        labels = {"theta": list(theta), "beta": list(beta), "gamma": gamma}
        return labels | dict.fromkeys(priors.SHRINKAGE, alphas)

    def coords(self) -> dict[str, Sequence[str] | np.ndarray]:
        """The coordinates of the PyMC model and of its draws."""
        coords: dict[str, Sequence[str] | np.ndarray] = {
            priors.DIMENSIONS[name][0]: labels for name, labels in self.labels().items() if labels
        }
        return coords | {"run": np.unique(self.run_of_row, return_index=True)[1]}

    def _set_run_means(self, run_means: RunMeans) -> None:
        self.run_means, self.y = run_means, run_means.y
        if self.estimates_noise:
            self.se, self.noise_shares = np.zeros(len(self.y)), run_means.variance
        else:
            self.se, self.noise_shares = np.sqrt(run_means.variance), np.ones(len(self.y))

    def _coefficient_prior(self, given: dict[str, priors.Prior]) -> CoefficientPrior:
        """It is scaled to the observations, so a run counts once for each replicate."""
        rows = informative_rows(self.observations, self.run_of_row)
        u, y = self.u[:, self.run_of_row[rows]], self.observations.y[rows]
        return coefficient_prior_for(self.regressors, u, y, given)

    def _set_trend(self) -> None:
        self.regressors = Regressors(
            as_trend(self.options.trend),
            self.geometry,
            self.options.knots,
            runs=self.n_observations,
            long_tails=self.options.format_version > 1,
        )
        self.u = self.regressors(self.geometry.runs)
        has_intercept = intercept(self.u[: len(self.regressors.beta)]) is not None
        rows = informative_rows(self.observations, self.run_of_row)
        self.y_scale = scale_of(self.observations.y[rows], centred=has_intercept)
        shrunk = {"gamma": priors.Prior("learned", {"flat_line": True})}
        self.flat_coefficients = self._coefficient_prior(shrunk if self.geometry.learned else {})

    def _set_priors(self) -> None:
        learned_alphas = len(self.regressors.bases) if self.geometry.learned else 0
        self.sizes = {
            "theta": self.geometry.size,
            "beta": len(self.regressors.beta),
            "gamma": len(self.regressors.gamma),
            "sigma2": 1,
            "noise": int(self.estimates_noise),
        } | dict.fromkeys(priors.SHRINKAGE, learned_alphas)
        geometry = self.geometry
        defaults = priors.defaults(geometry.mean_squared, geometry.prior_offsets, self.y_scale)
        self.priors = priors.resolve(self.options.priors, defaults, self.sizes)
        self.prior_coefficients = self._coefficient_prior(self.priors)

    def _check_enough(self) -> None:
        if self.df >= LEAST_DF:
            return
        terms = self.n_observations - self.df
        if self.df == 0:  # The runs, not the trend, have limited the rank.
            shrunk = int(np.count_nonzero(self.flat_coefficients.precision))
            terms = max(len(self.u) - (shrunk or len(self.regressors.bases)), terms)
        raise TooFewRuns(
            Message(
                "Too few runs: a trend of {terms} terms needs at least {needed} distinct runs, and "
                "there are {runs}. Add runs, or use fewer knots or {remedy}.",
                terms=terms,
                needed=terms + LEAST_DF,
                runs=len(self.y),
                remedy=Option("trend", "constant"),
            )
        )
