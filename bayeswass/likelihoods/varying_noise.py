"""Noise that varies with the inputs: a second Gaussian process, on its log variance.

Each run tells of its noise through the scatter of its replicates and through its leave-one-out
error. Both are scaled chi-squares. A first fit is to their bias-corrected logarithms. Fisher
scoring then moves to the gamma likelihood, under which a variance of zero is ordinary and errors
that are not normal cause no bias. The fit's own nugget takes up any overdispersion.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import digamma, logsumexp, polygamma

from ..gp.conditional import ConditionalGP
from ..gp.hyperparameters import Hyperparameters
from ..gp.latent import LatentGP
from ..gp.observations import Observations
from ..gp.optimisation import rough_mode
from ..gp.options import ModelOptions
from ..gp.replicates import DistinctRuns
from ..inputs.kind import Arrays
from ..inputs.runs import Runs
from ..support.progress import tracked
from .base import Likelihood

_SCORING_STEPS = 3
_LEAST_RATIO = 0.003  # Of a run's variance to the current estimate, when its logarithm is taken.
_DEPTH = 14.0  # The log variance stays within this of its typical value.
MOST_LOG_VARIANCE = 4  # The cap on the variance of that logarithm.


class VaryingNoise(Likelihood):
    """The second process gives the noise its shape, and its size is fitted with the rest."""

    log_variance: LogVarianceGP

    def __init__(
        self,
        observations: Observations,
        options: ModelOptions,
        distinct: DistinctRuns | None,
        stored: Mapping[str, np.ndarray] | None,
    ) -> None:
        constant = LatentGP(observations, options, distinct)
        if stored is None:
            self.log_variance = _learn(constant)
        else:
            hyper = Hyperparameters.from_arrays(stored, prefix="varying_")
            z, variances = stored["varying_z"], stored["varying_variances"]
            self.log_variance = LogVarianceGP(constant, z, variances, hyper)
        self.observations, self.gp = observations, self.log_variance.shape_noise_of(constant)

    def describe(self) -> str:
        return "varying noise"

    def arrays(self) -> Arrays:
        return {
            "varying_z": ("run", self.log_variance.z),
            "varying_variances": ("run", self.log_variance.variances),
            **self.log_variance.conditional.hyper.to_arrays(prefix="varying_"),
        }


class LogVarianceGP:
    """The noise's variance at any run, as a share of its mean over the training runs.

    ``z`` are working values of the log variance at the runs of ``like``, with these ``variances``.
    """

    def __init__(
        self,
        like: LatentGP,
        z: np.ndarray,
        variances: np.ndarray,
        hyper: Hyperparameters | None = None,
    ) -> None:
        self.z, self.variances, geometry = z, variances, like.geometry
        has_room_for_slopes = len(z) >= 5 * (len(geometry.inputs) + 2)
        options = replace(
            like.options,
            kernel="matern52",
            trend="linear" if has_room_for_slopes else "constant",
            knots=2,
            priors=None,
            variance_inflation=1.0,
        )
        working = Observations(geometry.runs, z, "log variance", "estimate", noise_shares=variances)
        gp = LatentGP(working, options, DistinctRuns(geometry, np.arange(len(z))))
        hyper = (hyper or rough_mode(gp))._replace(sampled=np.zeros((1, len(gp.u))))
        self.conditional = ConditionalGP(gp, gp.prior_coefficients, hyper)
        self._fitted = self.conditional.moments(self.conditional.prepare(geometry.runs))[0][0]
        self.log_mean = float(logsumexp(self._fitted) - np.log(len(z)))

    @property
    def shares(self) -> np.ndarray:
        """At the training runs."""
        return np.exp(self._log_share(self._fitted))

    @cached_property
    def left_out_factors(self) -> np.ndarray:
        """The factor on each of `shares`, had that run not told of its own noise."""
        (mean,), variances = self.conditional.left_out()
        variance = self.conditional.without_noise(variances)[0].clip(max=MOST_LOG_VARIANCE)
        return np.exp(self._log_share(mean) + variance / 2) / self.shares

    def at(self, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of the log of the share."""
        (mean,), (variance,) = self.conditional.moments(self.conditional.prepare(runs))
        return self._log_share(mean), variance.clip(max=MOST_LOG_VARIANCE)

    def shape_noise_of(self, gp: LatentGP) -> LatentGP:
        shaped = replace(gp.observations, noise_shares=self.shares[gp.run_of_row])
        return LatentGP(shaped, gp.options, gp.distinct)

    def _log_share(self, log_variance: np.ndarray) -> np.ndarray:
        return (log_variance - self.log_mean).clip(-_DEPTH, _DEPTH)


def _learn(constant: LatentGP) -> LogVarianceGP:
    """From a model with one level of noise."""
    df, ss = constant.run_means.df, constant.run_means.ss
    hyper = rough_mode(constant)
    errors, surface_variance = _left_out(constant, hyper)
    variance = hyper.noise**2
    ratio = (ss / variance + errors**2 / (surface_variance + variance / (df + 1))) / (df + 1)
    half_df = (df + 1) / 2
    z = np.log(variance * (ratio + _LEAST_RATIO)) - digamma(half_df) + np.log(half_df)
    log_variance = LogVarianceGP(constant, z, polygamma(1, half_df))

    shaped = log_variance.shape_noise_of(constant)
    errors, surface_variance = _left_out(shaped, rough_mode(shaped))
    for step in tracked("Learning the noise", range(_SCORING_STEPS)):
        variance = np.exp(log_variance.log_mean) * log_variance.shares
        total = surface_variance + variance / (df + 1)
        noise_share = 1 - surface_variance / total
        score = (ss / variance - df + noise_share * (errors**2 / total - 1)) / 2
        information = (df + noise_share**2) / 2 + 0.01
        z = np.log(variance) + (score / information).clip(-4, 2 + 8 / np.sqrt(information))
        held = log_variance.conditional.hyper if step % 2 else None  # Refit at every other step.
        log_variance = LogVarianceGP(constant, z, 1 / information, held)
    return log_variance


def _left_out(gp: LatentGP, hyper: Hyperparameters) -> tuple[np.ndarray, np.ndarray]:
    """Each run's error, and the part of its variance that is not the run's own noise."""
    conditional = ConditionalGP(gp, gp.prior_coefficients, hyper)
    (mean,), variances = conditional.left_out()
    return gp.y - mean, conditional.without_noise(variances)[0]
