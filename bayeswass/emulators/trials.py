"""Scoring one candidate model by a cheap fit: its posterior mode."""

from typing import NamedTuple

import numpy as np

from ..gp.observations import Grouping, Rows, counted
from ..gp.plugin import Plugin
from ..gp.problem import Options
from ..gp.search import maximise
from ..gp.target import Target
from ..surrogates.links import Link
from ..surrogates.scalar import ScalarSurrogate
from ..surrogates.setup import Setup, set_up

_FOLDS = 5


class Trial(NamedTuple):
    scores: np.ndarray  # Log densities on the response's own scale, for each row or run.
    noise: float  # The noise's sd, as a share of the latent response's.
    height: float  # The log posterior density at its mode.


def leave_one_out(rows: Rows, options: Options, link: Link | None, grouping: Grouping) -> Trial:
    """The score of a row that only repeats an exact one is NaN."""
    surrogate, trial = _at_mode(set_up(rows, options, link, grouping))
    scores = np.full(len(rows.y), np.nan)
    parts = [own.logpdf(y) for own, y in surrogate.left_out()]
    scores[counted(rows, grouping.source)] = np.concatenate(parts)
    return trial._replace(scores=scores)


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


def _at_mode(setup: Setup) -> tuple[ScalarSurrogate, Trial]:
    problem = setup.problem
    target = Target(problem, "nuts")
    mode = maximise(target, 3, thorough=False)[0]
    plugin = Plugin(problem, target.hyperparameters(mode.vector[None]), "map")
    height = mode.value - problem.estimated * np.log(problem.spread)  # So that units cancel.
    return ScalarSurrogate(setup, plugin), Trial(np.zeros(0), plugin.noise / problem.spread, height)
