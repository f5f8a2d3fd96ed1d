"""Predicting each run from ten folds of the others, with the hyperparameters fitted anew."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..gp.conditional import ConditionalGP
from ..gp.hyperparameters import Hyperparameters
from ..gp.latent import LatentGP
from ..gp.log_density import LogDensity
from ..gp.optimisation import maximise
from ..inference.modes import climb
from ..support.progress import progress
from ..support.threads import blas_threads, parallel

FOLDS, LEAST_RUNS = 10, 6
_MOST_HELD_OUT, _RUNS_FOR_THETA = 1000, 300


class HeldOut(NamedTuple):
    """On the latent scale. A likelihood's pseudo-observations and shape of noise are held."""

    runs: np.ndarray  # Their places among the distinct runs.
    errors: np.ndarray  # Of their means.
    surface_variances: np.ndarray
    noise_variances: np.ndarray
    mode: Hyperparameters  # Given all of them.


def cross_validate(gp: LatentGP, *, show: bool = False) -> HeldOut:
    """Each fold climbs to its own posterior mode, from that of all the runs."""
    gp = gp.with_built_in_priors()
    runs = np.random.default_rng(0).permutation(len(gp.y))[:_MOST_HELD_OUT]
    folds = min(FOLDS, len(runs))
    results = np.empty((3, len(runs)))

    def hold_out(fold: int) -> None:
        is_held = np.arange(len(runs)) % folds == fold
        training, held = gp.subset(runs[~is_held]), runs[is_held]
        density = LogDensity(training.at_most(_RUNS_FOR_THETA), "nuts")
        vector = climb(density, mode.vector, density.bounds(), len(density.gp.y)).vector
        hyper = density.hyperparameters(vector[None])
        conditional = ConditionalGP(training, training.prior_coefficients, hyper)
        (mean,), (variance,) = conditional.moments(conditional.prepare(gp.geometry.runs.take(held)))
        noise = hyper.noise[0] ** 2 * gp.noise_shares[held] + gp.se[held] ** 2
        results[:, is_held] = gp.y[held] - mean, variance, noise
        advance()

    with blas_threads(1), progress("Cross-validating", folds, show=show) as advance:
        whole = LogDensity(gp.at_most(_RUNS_FOR_THETA), "nuts")
        mode = maximise(whole, 3, thorough=False)[0]
        parallel(hold_out, range(folds), worth=len(runs) > 80)
    errors, surface_variances, noise_variances = results
    hyper = whole.hyperparameters(mode.vector[None])
    return HeldOut(runs, errors, surface_variances, noise_variances, hyper)
