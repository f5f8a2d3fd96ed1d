"""Judging one candidate model by a cheap fit: its posterior mode."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..gp.hyperparameters import Hyperparameters
from ..gp.log_density import LogDensity
from ..gp.observations import Observations
from ..gp.optimisation import maximise, rough_mode
from ..gp.options import ModelOptions
from ..gp.plugin import PluginGP
from ..gp.replicates import DistinctRuns, assign_folds, informative_rows, means_by_run
from ..likelihoods.registry import make_likelihood
from ..multioutput.blocks import Block
from ..multioutput.predictor import ComponentSum, OutputPredictor
from ..prediction.scores import mixture_crps
from ..prediction.single_output import SingleOutputPredictor
from ..transforms.mapped import even_scores, latent_at

_FOLDS = 5
_RANDOMISATIONS = 1000
_ONE_STANDARD_ERROR = 0.16  # The chance that a normal variable exceeds that.
_SCORES = even_scores(24)


class LeftOutMeans(NamedTuple):
    """Each run's mean response, and its prediction from the other runs, in the response's units."""

    observed: np.ndarray
    surfaces: np.ndarray  # Equally likely values of the surface: shape (24, runs).
    noise_sds: np.ndarray  # Of a single observation.
    replicates: np.ndarray

    @classmethod
    def of(
        cls, predictor: SingleOutputPredictor | OutputPredictor, run_of_row: np.ndarray
    ) -> LeftOutMeans:
        _, first_rows, replicates = np.unique(run_of_row, return_index=True, return_counts=True)
        f, noise = predictor.latent_left_out(first_rows)
        surfaces, sds = latent_at(f, _SCORES), np.sqrt(noise.mean)
        if link := predictor.link:
            surfaces = link.mean_response(surfaces, noise.mean)
            sds = link.noise_sd(f.moments()[0], noise.mean)
        return cls(means_by_run(predictor.y, run_of_row), surfaces, sds, replicates)

    @property
    def crps(self) -> np.ndarray:
        return mixture_crps(self.surfaces, self.noise_sds / self.replicates**0.5, self.observed)

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Of a normal 95% interval for a single observation."""
        mean, variance = self.surfaces.mean(axis=0), self.surfaces.var(axis=0) + self.noise_sds**2
        return mean - 1.96 * np.sqrt(variance), mean + 1.96 * np.sqrt(variance)


def is_clear(gains: np.ndarray) -> bool:
    """The one-standard-error rule, by Fisher's paired randomisation: no single run decides it."""
    is_flipped = np.random.default_rng(0).random((_RANDOMISATIONS, len(gains))) < 0.5
    return bool(np.isfinite(gains.sum()) and np.mean(is_flipped @ gains <= 0) < _ONE_STANDARD_ERROR)


def block_at_mode(block: Block, modes: Sequence[Hyperparameters] = ()) -> ComponentSum:
    """The ``modes`` of its components are found if they are not given."""
    assert block.components is not None
    modes = modes or [rough_mode(likelihood.gp) for likelihood in block.likelihoods]
    scores = [
        SingleOutputPredictor(likelihood, PluginGP(likelihood.gp, mode, "map"))
        for likelihood, mode in zip(block.likelihoods, modes)
    ]
    return ComponentSum(block.outputs, block.components, scores, None)


class Candidate:
    """A model at its posterior mode, with its scores by leave-one-out.

    ``stored`` is as in `make_likelihood`.

    Attributes
    ----------
    log_posterior
        At the mode. It compares only models of the same latent responses.
    noise
        The noise's sd, as a share of the latent response's.
    """

    def __init__(
        self,
        observations: Observations,
        options: ModelOptions,
        distinct: DistinctRuns,
        stored: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        # In format 2 a transformed response's noise is normal, and its scores are exact and quick.
        self._model = observations, replace(options, format_version=2), distinct
        likelihood = make_likelihood(*self._model, stored=stored)
        gp = likelihood.gp
        density = LogDensity(gp, "nuts")
        mode = maximise(density, 3, thorough=False, roughly=True)[0]
        fitted = PluginGP(gp, density.hyperparameters(mode.vector[None]), "map")
        self.predictor = SingleOutputPredictor(likelihood, fitted)
        self.log_posterior, self.noise = mode.value, fitted.noise / gp.y_scale
        if gp.estimates_noise:  # So that the units of its prior cancel.
            self.log_posterior -= np.log(gp.y_scale)

    @cached_property
    def left_out(self) -> LeftOutMeans:
        return LeftOutMeans.of(self.predictor, self.predictor.gp.run_of_row)

    def log_scores(self, *, refit: bool) -> np.ndarray:
        """The mean log density of each run's rows; with ``refit``, by folds fitted anew."""
        observations, _, (_, run_of_row) = self._model
        if refit:
            rows, by_row = np.arange(len(run_of_row)), self._cross_validated()
        else:
            rows = informative_rows(observations, run_of_row)
            by_row = np.concatenate([p.logpdf(y) for p, y in self.predictor.left_out()])
        return means_by_run(by_row, run_of_row[rows])

    def _cross_validated(self) -> np.ndarray:
        observations, options, (geometry, run_of_row) = self._model
        fold_of_run = assign_folds(len(geometry.runs), _FOLDS)
        log_scores = np.empty(len(run_of_row))
        for fold in range(_FOLDS):
            kept, held_out = np.flatnonzero(fold_of_run != fold), fold_of_run[run_of_row] == fold
            distinct = DistinctRuns(
                geometry.take(kept), np.searchsorted(kept, run_of_row[~held_out])
            )
            training = observations.take(np.flatnonzero(~held_out))
            predictor = Candidate(training, options, distinct).predictor
            f, noise = predictor.latent_at(geometry.runs.take(run_of_row[held_out]))
            predictive = predictor.observation(f, noise)
            log_scores[held_out] = predictive.logpdf(observations.y[held_out])
        return log_scores
