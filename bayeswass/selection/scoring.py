"""Judging one candidate model by a cheap fit: its posterior mode."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..gp.fit_warnings import share_below_zero
from ..gp.log_density import LogDensity
from ..gp.observations import Observations
from ..gp.optimisation import maximise
from ..gp.options import ModelOptions
from ..gp.plugin import PluginGP
from ..gp.replicates import DistinctRuns, informative_rows
from ..likelihoods.registry import make_likelihood
from ..prediction.single_output import SingleOutputPredictor
from ..transforms.box_cox import Transform

_FOLDS = 5


class Score(NamedTuple):
    log_scores: np.ndarray  # Log densities on the response's own scale, for each row or run.
    noise: float  # The noise's sd, as a share of the latent response's.
    log_posterior: float  # At the mode.
    share_negative: float = 0.0  # Of the latent intervals, those that reach below zero.


def leave_one_out(
    observations: Observations,
    options: ModelOptions,
    distinct: DistinctRuns,
    transform: Transform | None,
) -> Score:
    """The score of a row that only repeats an exact one is NaN."""
    predictor, score = _fit_at_mode(observations, options, distinct, transform)
    log_scores = np.full(len(observations.y), np.nan)
    chunks = [predictive.logpdf(y) for predictive, y in predictor.left_out()]
    log_scores[informative_rows(observations, distinct.run_of_row)] = np.concatenate(chunks)
    f, noise = predictor.latent_left_out(np.arange(len(observations.y)))
    mean, variance = f.plus(noise.variance).moments()
    share_negative = share_below_zero(mean, np.sqrt(variance), predictor.gp.y)
    return score._replace(log_scores=log_scores, share_negative=share_negative)


def cross_validate(
    observations: Observations,
    options: ModelOptions,
    distinct: DistinctRuns,
    transform: Transform | None,
) -> Score:
    """With everything fitted anew, the noise included, for each fold of the runs."""
    geometry, run_of_row = distinct
    fold_of_run = np.random.default_rng(0).permutation(len(geometry.runs)) % _FOLDS
    log_scores = np.empty(len(run_of_row))
    for fold in range(_FOLDS):
        kept_runs, held_out = np.flatnonzero(fold_of_run != fold), fold_of_run[run_of_row] == fold
        kept = DistinctRuns(
            geometry.take(kept_runs), np.searchsorted(kept_runs, run_of_row[~held_out])
        )
        training = observations.take(np.flatnonzero(~held_out))
        predictor, score = _fit_at_mode(training, options, kept, transform)
        runs = geometry.runs.take(run_of_row[held_out])
        predictive = predictor.predictive(runs, predictor.conditional.prepare(runs), observed=True)
        log_scores[held_out] = predictive.logpdf(observations.y[held_out])
    return score._replace(log_scores=log_scores)


def _fit_at_mode(
    observations: Observations,
    options: ModelOptions,
    distinct: DistinctRuns,
    transform: Transform | None,
) -> tuple[SingleOutputPredictor, Score]:
    # In format 2 a transformed response's noise is normal, whose log scores are exact and quick.
    options = replace(options, format_version=2)
    likelihood = make_likelihood(observations, options, distinct, transform=transform)
    gp = likelihood.gp
    density = LogDensity(gp, "nuts")
    mode = maximise(density, 3, thorough=False)[0]
    fitted = PluginGP(gp, density.hyperparameters(mode.vector[None]), "map")
    log_posterior = mode.value
    if gp.estimates_noise:  # So that the units of its prior cancel.
        log_posterior -= np.log(gp.y_scale)
    score = Score(np.zeros(0), fitted.noise / gp.y_scale, log_posterior)
    return SingleOutputPredictor(likelihood, fitted), score
