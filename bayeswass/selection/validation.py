"""Setting a chosen model's intervals by cross-validation, and saying how well it did there."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..gp.latent import TooFewRuns
from ..gp.observations import Observations
from ..gp.options import ModelOptions
from ..gp.plugin import PluginGP
from ..gp.predictive import equal_mixture
from ..gp.replicates import ConflictingRuns, find_distinct_runs, means_by_run
from ..likelihoods.base import Likelihood
from ..likelihoods.registry import make_likelihood
from ..multioutput.blocks import Block
from ..multioutput.curves import FEW_OUTPUTS
from ..multioutput.predictor import OutputPredictor
from ..prediction.single_output import SingleOutputPredictor
from ..support import checks
from ..support.messages import Message, Phrase
from .candidates import with_knots
from .cross_validation import LEAST_RUNS, HeldOut, cross_validate
from .scoring import block_at_mode, is_clear
from .variance_inflation import inflation

_MUCH_WORSE = 1.5  # An RMSE, over the plain model's.
_NEGLIGIBLE = 0.01  # An RMSE, over the response's sd.


def validated(likelihood: Likelihood, *, show: bool) -> tuple[Likelihood, list[str]]:
    """With its variance inflated; and a line on its error and coverage, if the runs allow."""
    if len(likelihood.gp.y) < LEAST_RUNS:
        return likelihood, []
    inflated, held_out = _inflated(likelihood, show=show)
    results = _single_results(inflated, held_out)
    scores = _beside_plain(results, likelihood.observations, likelihood.gp.options, show=show)
    return inflated, [f"Cross-validated: {scores}"]


class ValidatedBlock:
    """The same for a block of outputs. ``block`` has the variances inflated."""

    def __init__(self, block: Block, *, show: bool) -> None:
        self.block, self._show, self._results = block, show, []
        if len(block.likelihoods[0].gp.y) >= LEAST_RUNS:
            inflated, held_out = zip(*(_inflated(each, show=show) for each in block.likelihoods))
            self.block = block._replace(likelihoods=list(inflated))
            if block.components is None:
                self._results = [_single_results(inflated[0], held_out[0])]
            else:
                self._results = _block_results(self.block, held_out)

    @property
    def errors(self) -> dict[Hashable, np.ndarray]:
        """The sizes of each output's held-out errors. There are none if the runs are too few."""
        names = self.block.outputs.names
        return {name: abs(result.errors) for name, result in zip(names, self._results)}

    def lines(self) -> list[str]:
        """One for each of a few outputs, or one for all of many."""
        outputs, components, (first, *_), _ = self.block
        if len(self._results) > FEW_OUTPUTS:
            scores = _in_words(self._results)
            return [f"Cross-validated, over {len(self._results)} outputs: {scores}"]
        by_output = [first.observations] if components is None else outputs.like(first.observations)
        return [
            f"Cross-validated, {name}: "
            + _beside_plain(result, observations, first.gp.options, show=self._show)
            for name, observations, result in zip(outputs.names, by_output, self._results)
        ]


def with_inflation(likelihood: Likelihood) -> Likelihood:
    is_enough = len(likelihood.gp.y) >= LEAST_RUNS
    return _inflated(likelihood, show=False)[0] if is_enough else likelihood


class _Results(NamedTuple):
    """For the mean response of each held-out run."""

    errors: np.ndarray  # In the response's units.
    is_covered: np.ndarray  # By its 95% interval.


def _inflated(likelihood: Likelihood, *, show: bool) -> tuple[Likelihood, HeldOut]:
    held_out = cross_validate(likelihood.gp, show=show)
    factor, local, left_out_factors = inflation(likelihood.gp, held_out)
    return (
        likelihood.with_variance_inflation(factor, local),
        held_out._replace(surface_variances=left_out_factors * held_out.surface_variances),
    )


def _beside_plain(
    chosen: _Results, observations: Observations, options: ModelOptions, *, show: bool
) -> str:
    """That is the paper's model, with a noise if the chosen one has any, in the same folds."""
    if observations.noise == "varying" or (options.family != "normal" and observations.se is None):
        observations = observations.with_noise("estimate")
    try:
        distinct = find_distinct_runs(observations, ModelOptions())
        plain = make_likelihood(observations, with_knots(ModelOptions(), distinct), distinct)
    except (ConflictingRuns, TooFewRuns):
        return _in_words([chosen])
    results = _single_results(plain, cross_validate(plain.gp, show=show))
    words = f"{_in_words([chosen])}; the plain model has {_in_words([results])}"
    rmse, plain_rmse = _rmse(chosen.errors), _rmse(results.errors)
    if not rmse > max(_MUCH_WORSE * plain_rmse, _NEGLIGIBLE * observations.y.std()):
        return words
    is_paired = len(chosen.errors) == len(results.errors)
    if not (is_paired and is_clear(abs(chosen.errors) - abs(results.errors))):
        return f"{words}, but its lead rests on a few runs, and may be chance"
    checks.warn(
        Message(
            "In cross-validation the plain model predicts {name!r} better: its RMSE is "
            "{plain:.3g}, and this model's {rmse:.3g}. If you gave options, leave them to be "
            "chosen. Otherwise compare this fit on new runs with {rival}.",
            name=observations.name,
            plain=plain_rmse,
            rmse=rmse,
            rival=Phrase("one of WassersteinGP", "one made without --auto"),
        )
    )
    return f"{words}, and so predicts better"


def _single_results(likelihood: Likelihood, held_out: HeldOut) -> _Results:
    gp = likelihood.gp
    predictor = SingleOutputPredictor(likelihood, PluginGP(gp, held_out.mode, "map"))
    return _results(predictor, gp.run_of_row, gp.y, held_out)


def _block_results(block: Block, by_component: Sequence[HeldOut]) -> list[_Results]:
    """The components are held. What they leave out counts as error."""
    predictor = block_at_mode(block, [held_out.mode for held_out in by_component])
    runs = by_component[0].runs
    run_of_row, components = block.likelihoods[0].gp.run_of_row, predictor.components
    latent = means_by_run(block.outputs.latent, run_of_row)
    _, errors, surface_variances, noise_variances, _ = map(list, zip(*by_component))
    scores = np.array([each.gp.y[runs] for each in block.likelihoods]) - errors
    results = []
    for j, output in enumerate(predictor.by_output.values()):
        w = components.loadings[:, j]
        truncated_noise = predictor.truncated_noise_variances[j] / np.bincount(run_of_row)[runs]
        held_out = by_component[0]._replace(
            errors=latent[runs, j] - components.offset[j] - w @ scores,
            surface_variances=w**2 @ surface_variances + predictor.truncation_variances[j],
            noise_variances=w**2 @ noise_variances + truncated_noise,
        )
        results.append(_results(output, run_of_row, latent[:, j], held_out))
    return results


def _results(
    predictor: SingleOutputPredictor | OutputPredictor,
    run_of_row: np.ndarray,
    latent_means: np.ndarray,
    held_out: HeldOut,
) -> _Results:
    runs, errors, surface_variances, noise_variances, _ = held_out
    rounding = 1e-12 * np.abs(latent_means).max()
    is_covered = abs(errors) <= 1.96 * np.sqrt(surface_variances + noise_variances) + rounding
    if predictor.link:
        f = equal_mixture((latent_means[runs] - errors)[None], surface_variances[None])
        noise = predictor.latent_left_out(np.unique(run_of_row, return_index=True)[1][runs])[1]
        means = means_by_run(predictor.y, run_of_row)
        errors = means[runs] - predictor.link.surface(f, noise).table(0.95)[:, 0]
    return _Results(errors, is_covered)


def _in_words(results: list[_Results]) -> str:
    errors, is_covered = map(np.concatenate, zip(*results))
    return f"RMSE {_rmse(errors):.3g} and coverage {is_covered.mean():.2f}"


def _rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))
