"""Noise that varies with the inputs: a second Gaussian process, on its log variance.

Each run tells of its noise through the scatter of its replicates and through its leave-one-out
error. Both are scaled chi-squares. A first fit is to their bias-corrected logarithms. Fisher
scoring then moves to the gamma likelihood, under which a variance of zero is ordinary and errors
that are not normal cause no bias. The fit's own nugget takes up any overdispersion.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import digamma, logsumexp, polygamma

from ..gp.conditional import Process
from ..gp.latent import Problem
from ..gp.log_density import Hyperparameters
from ..gp.observations import Grouping, Rows
from ..gp.optimisation import rough_mode
from ..inputs.runs import Runs
from ..support.progress import tracked

_SCORING_STEPS = 3
_LEAST_RATIO = 0.003  # Of a run's variance to the current estimate, when its logarithm is taken.
_DEPTH = 14.0  # The log variance stays within this of its typical value.


class VaryingNoise:
    """The noise's variance at any run, as a share of its mean over the training runs.

    ``z`` are working values of the log variance at the distinct runs, with these ``variances``.
    """

    def __init__(
        self,
        like: Problem,
        z: np.ndarray,
        variances: np.ndarray,
        hyper: Hyperparameters | None = None,
    ) -> None:
        self.z, self.variances, geometry = z, variances, like.geometry
        roomy = len(z) >= 5 * (len(geometry.inputs) + 2)
        options = replace(
            like.options,
            kernel="matern52",
            trend="linear" if roomy else "constant",
            knots=2,
            priors=None,
            widening=1.0,
        )
        rows = Rows(geometry.runs, z, "log variance", estimated=True, shape=variances)
        problem = Problem(rows, options, Grouping(geometry, np.arange(len(z))))
        hyper = (hyper or rough_mode(problem))._replace(sampled=np.zeros((1, len(problem.u))))
        self.process = Process(problem, problem.prior, hyper)
        self.fitted = self.process.moments(self.process.new(geometry.runs))[0][0]
        self.level = float(logsumexp(self.fitted) - np.log(len(z)))

    @property
    def shares(self) -> np.ndarray:
        """At the training runs."""
        return np.exp((self.fitted - self.level).clip(-_DEPTH, _DEPTH))

    @cached_property
    def left_out(self) -> np.ndarray:
        """The factor on each of `shares`, had that run not told of its own noise."""
        (mean,), (variance,) = self.process.left_out()
        doubt = (variance - self.process.own_noise()[0]).clip(0, 4)
        return np.exp((mean - self.level).clip(-_DEPTH, _DEPTH) + doubt / 2) / self.shares

    def at(self, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of the log of the share."""
        (mean,), (variance,) = self.process.moments(self.process.new(runs))
        return (mean - self.level).clip(-_DEPTH, _DEPTH), variance.clip(max=4)

    def apply(self, problem: Problem) -> Problem:
        """The same problem, with noise of this shape."""
        rows = replace(problem.rows, shape=self.shares[problem.source])
        return Problem(rows, problem.options, problem.grouping)


def learn_noise(problem: Problem) -> VaryingNoise:
    """From a problem with one level of noise."""
    df, ss = problem.averages.df, problem.averages.ss
    hyper = rough_mode(problem)
    errors, unsure = _left_out(problem, hyper)
    variance = hyper.noise**2
    ratio = (ss / variance + errors**2 / (unsure + variance / (df + 1))) / (df + 1)
    half = (df + 1) / 2
    z = np.log(variance * (ratio + _LEAST_RATIO)) - digamma(half) + np.log(half)
    noise = VaryingNoise(problem, z, polygamma(1, half))

    shaped = noise.apply(problem)
    errors, unsure = _left_out(shaped, rough_mode(shaped))
    for step in tracked("Learning the noise", range(_SCORING_STEPS)):
        variance = np.exp(noise.level) * noise.shares
        total = unsure + variance / (df + 1)
        part = 1 - unsure / total  # The noise's part in the error.
        score = (ss / variance - df + part * (errors**2 / total - 1)) / 2
        information = (df + part**2) / 2 + 0.01
        z = np.log(variance) + (score / information).clip(-4, 2 + 8 / np.sqrt(information))
        noise = VaryingNoise(problem, z, 1 / information, noise.process.hyper if step % 2 else None)
    return noise


def _left_out(problem: Problem, hyper: Hyperparameters) -> tuple[np.ndarray, np.ndarray]:
    """Each run's error, and the part of its variance that is not the run's own noise."""
    (mean,), (variance,) = Process(problem, problem.prior, hyper).left_out()
    return problem.y - mean, (variance - hyper.noise**2 * problem.shares).clip(0)
