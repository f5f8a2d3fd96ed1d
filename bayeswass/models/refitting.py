"""Cross-validation of a fit: for each fold, everything that was learned is learned again.

That is theta, the trend, a transform's shift, the noise and its shape, any pseudo-observations,
the components, and the factors on the variance. The model's options are held.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from ..gp.observations import Observations
from ..gp.options import Method
from ..gp.plugin import plug_in
from ..gp.predictive import Predictive
from ..gp.replicates import assign_folds, informative_rows
from ..inference.settings import SamplerSettings
from ..likelihoods.base import Likelihood
from ..likelihoods.registry import make_likelihood
from ..multioutput.blocks import Block
from ..multioutput.component_models import component_models
from ..multioutput.predictor import ComponentSum, OutputPredictor
from ..prediction.single_output import SingleOutputPredictor
from ..selection.validation import with_inflation
from ..support import checks
from ..support.progress import tracked

AnyPredictor = SingleOutputPredictor | OutputPredictor

# Enough for a prediction, which averages over the draws; not for the parameters' own intervals.
_SHORT_CHAINS = SamplerSettings(draws=100, chains=2, tune=100, sampler="nuts")


class CrossValidated(NamedTuple):
    """One output. It serves wherever a `Predictor` is asked only for `left_out`."""

    whole: AnyPredictor
    observations: Observations  # For its inputs, and for what is said of its noise.
    run_of_row: np.ndarray
    fold_of_row: np.ndarray
    by_fold: list[AnyPredictor]

    @property
    def columns(self) -> list[str]:
        return self.whole.columns

    def left_out(self, *, repeats: bool = False) -> Iterator[tuple[Predictive, np.ndarray]]:
        rows = np.arange(len(self.run_of_row))
        if not repeats:
            rows = informative_rows(self.observations, self.run_of_row)
        yield _HeldOutRows(self, rows), self.whole.y[rows]

    def predictives(self, rows: np.ndarray) -> list[tuple[np.ndarray, Predictive]]:
        """For each fold, its places among these rows, and the distributions there."""
        places = [np.flatnonzero(self.fold_of_row[rows] == k) for k in range(len(self.by_fold))]
        return [(some, self._predictive(k, rows[some])) for k, some in enumerate(places)]

    def _predictive(self, fold: int, rows: np.ndarray) -> Predictive:
        predictor = self.by_fold[fold]
        with warnings.catch_warnings():  # That a fold's runs lie beyond the others is no news.
            warnings.simplefilter("ignore", UserWarning)
            f, noise = predictor.latent_at(self.observations.inputs.take(rows))
        variances = self.observations.variances  # Known errors differ by row; a fit has their mean.
        if typical := variances[self.fold_of_row != fold].mean():
            noise = noise._replace(variance=noise.variance * variances[rows] / typical)
        return predictor.observation(f, noise)


class _HeldOutRows:
    """The folds' predictive distributions, in the order of the rows. Replicates share one."""

    def __init__(self, validated: CrossValidated, rows: np.ndarray) -> None:
        self._validated, self._rows = validated, rows
        keys = np.column_stack([validated.run_of_row, validated.observations.variances])[rows]
        _, first, like = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        places, self._parts = zip(*validated.predictives(rows[first]))
        self._order = np.argsort(np.concatenate(places))[like.ravel()]

    def table(self, level: float) -> np.ndarray:
        tables = [part.table(level) for part in self._parts]
        shared = min(table.shape[1] for table in tables)
        return np.vstack([table[:, :shared] for table in tables])[self._order]

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return np.hstack([part.quantiles(levels) for part in self._parts])[:, self._order]

    def logpdf(self, y: np.ndarray) -> np.ndarray:
        result = np.empty(len(y))
        for places, part in self._validated.predictives(self._rows):
            result[places] = part.logpdf(y[places])
        return result


def cross_validate(whole: SingleOutputPredictor, folds: int) -> CrossValidated:
    likelihood, method = whole.likelihood, whole.fitted.method
    observations, run_of_row = likelihood.observations, likelihood.gp.run_of_row
    fold_of_row, options = _folds(run_of_row, folds), likelihood.gp.options.for_other_runs()
    by_fold: list[AnyPredictor] = []
    for fold in tracked("Refitting", range(folds)):
        training = observations.take(np.flatnonzero(fold_of_row != fold))
        by_fold.append(_fitted(make_likelihood(training, options), likelihood, method))
    return CrossValidated(whole, observations, run_of_row, fold_of_row, by_fold)


def cross_validate_block(
    block: Block, whole: ComponentSum, folds: int
) -> dict[Hashable, CrossValidated]:
    """With as many components as the block has."""
    first, method = block.likelihoods[0], whole.scores[0].fitted.method
    observations, run_of_row = first.observations, first.gp.run_of_row
    if observations.noise == "known" and block.outputs.se is None:
        raise ValueError(
            "This fit was saved without each output's standard errors, which folds need. Make the "
            "model again from the runs."
        )
    by_output = block.outputs.like(observations)
    fold_of_row, options = _folds(run_of_row, folds), first.gp.options.for_other_runs()
    by_fold = []
    for fold in tracked("Refitting", range(folds)):
        rows = np.flatnonzero(fold_of_row != fold)
        outputs, training = block.outputs.rows(rows), [each.take(rows) for each in by_output]
        components, likelihoods = component_models(
            outputs, training, options, len(block.likelihoods), show=False, at_most=True
        )
        scores = [_fitted(likelihood, first, method) for likelihood in likelihoods]
        by_fold.append(ComponentSum(outputs, components, scores, None).by_output)
    return {
        name: CrossValidated(output, y, run_of_row, fold_of_row, [refit[name] for refit in by_fold])
        for (name, output), y in zip(whole.by_output.items(), by_output)
    }


def _folds(run_of_row: np.ndarray, folds: int) -> np.ndarray:
    """A run's replicates stay together."""
    runs = run_of_row.max() + 1
    if checks.count(folds, "folds", least=2) > runs:
        raise ValueError(f"There are only {runs} distinct runs, so folds cannot be {folds}.")
    return assign_folds(runs, folds)[run_of_row]


def _fitted(likelihood: Likelihood, like: Likelihood, method: Method) -> SingleOutputPredictor:
    if like.gp.local_inflation:
        likelihood = with_inflation(likelihood.with_variance_inflation(1.0, None))
    if method == "nuts":
        from ..gp.posterior import PosteriorGP, sample

        groups, left_out = sample(likelihood.gp, _SHORT_CHAINS, 0)
        posterior = PosteriorGP(
            likelihood.gp, groups["posterior"], groups["sample_stats"], left_out
        )
        return SingleOutputPredictor(likelihood, posterior)
    return SingleOutputPredictor(likelihood, plug_in(likelihood.gp, method))
