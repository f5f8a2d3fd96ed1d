"""Judging one candidate model by a cheap fit: its posterior mode."""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..gp.conditional import Process
from ..gp.fit_warnings import share_below_zero
from ..gp.latent import Options
from ..gp.log_density import Target
from ..gp.observations import Grouping, Rows, counted
from ..gp.optimisation import maximise
from ..gp.plugin import Plugin
from ..likelihoods.base import Setup, set_up
from ..prediction.single_output import ScalarSurrogate
from ..transforms.response import Link

_FOLDS = 5
_LEAST_RUNS, _MOST_RUNS = 50, 1000  # On which a widening is judged.
_WIDEST = 4.0


class Trial(NamedTuple):
    scores: np.ndarray  # Log densities on the response's own scale, for each row or run.
    noise: float  # The noise's sd, as a share of the latent response's.
    height: float  # The log posterior density at its mode.
    negative: float = 0.0  # The share of the latent intervals that reach below zero.


def leave_one_out(rows: Rows, options: Options, link: Link | None, grouping: Grouping) -> Trial:
    """The score of a row that only repeats an exact one is NaN."""
    surrogate, trial = _at_mode(set_up(rows, options, link, grouping))
    scores = np.full(len(rows.y), np.nan)
    parts = [own.logpdf(y) for own, y in surrogate.left_out()]
    scores[counted(rows, grouping.source)] = np.concatenate(parts)
    surface, noise = surrogate.latent_left_out(np.arange(len(rows.y)))
    mean, variance = surface.plus(noise).moments()
    negative = share_below_zero(mean, np.sqrt(variance), surrogate.problem.y)
    return trial._replace(scores=scores, negative=negative)


def cross_validate(rows: Rows, options: Options, link: Link | None, grouping: Grouping) -> Trial:
    """With everything fitted anew, the noise included, for each fold of the runs."""
    geometry, source = grouping
    folds = np.random.default_rng(0).permutation(len(geometry.runs)) % _FOLDS
    scores = np.empty(len(source))
    for fold in range(_FOLDS):
        kept, out = np.flatnonzero(folds != fold), folds[source] == fold
        rest = Grouping(geometry.take(kept), np.searchsorted(kept, source[~out]))
        surrogate, trial = _at_mode(set_up(rows.take(np.flatnonzero(~out)), options, link, rest))
        runs = geometry.runs.take(source[out])
        predictive = surrogate.predictive(runs, surrogate.process.new(runs), observed=True)
        scores[out] = predictive.logpdf(rows.y[out])
    return trial._replace(scores=scores)


def widened(setup: Setup) -> Setup:
    """With a factor on the surface's variance, if the leave-one-out errors clearly need one.

    A kernel that is somewhat wrong can predict well and still be too sure of itself. The factor
    gives the standardised errors a mean square of one, as in Bachoc (2013).
    """
    if len(setup.problem.y) < _LEAST_RUNS:
        return setup
    part = setup.problem.at_most(_MOST_RUNS)
    target = Target(part, "nuts")
    mode = maximise(target, 2, thorough=False)[0]
    process = Process(part, part.prior, target.hyperparameters(mode.vector[None]))
    (mean,), (variance,) = process.left_out()
    surface = (variance - process.own_noise()[0]).clip(0)

    def excess(factor: float) -> np.ndarray:
        return (part.y - mean) ** 2 / (variance + (factor - 1) * surface) - 1

    if not excess(1).mean() > 2 * excess(1).std() / np.sqrt(len(mean)):
        return setup
    factor = _WIDEST
    if excess(_WIDEST).mean() < 0:
        factor = brentq(lambda own: excess(own).mean(), 1, _WIDEST)
    problem = copy.copy(setup.problem)
    problem.options = replace(problem.options, widening=round(factor, 2))
    return replace(setup, problem=problem)


def _at_mode(setup: Setup) -> tuple[ScalarSurrogate, Trial]:
    problem = setup.problem
    target = Target(problem, "nuts")
    mode = maximise(target, 3, thorough=False)[0]
    plugin = Plugin(problem, target.hyperparameters(mode.vector[None]), "map")
    height = mode.value - problem.estimated * np.log(problem.spread)  # So that units cancel.
    return ScalarSurrogate(setup, plugin), Trial(np.zeros(0), plugin.noise / problem.spread, height)
