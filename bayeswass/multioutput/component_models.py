"""From several outputs to a model for each of their components."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..gp.conditional import ConditionalGP
from ..gp.latent import LatentGP
from ..gp.observations import Observations
from ..gp.optimisation import rough_mode
from ..gp.options import ModelOptions
from ..gp.replicates import DistinctRuns, average_replicates, find_distinct_runs
from ..likelihoods.base import Likelihood
from ..likelihoods.registry import make_likelihood
from ..support import checks
from ..support.progress import progress
from ..support.threads import parallel
from .components import PCA, Components
from .responses import Outputs

FEW_OUTPUTS = 6  # With no more than this, nothing is left out.
_MOST_COMPONENTS = 12
_USEFUL = 0.15  # The leave-one-out R^2 that earns a component its place.


def component_models(
    outputs: Outputs,
    by_output: list[Observations],
    options: ModelOptions,
    count: int | None,
    *,
    show: bool,
    at_most: bool = False,
) -> tuple[Components, list[Likelihood]]:
    """For ``count`` components, or as many as prove useful. ``at_most`` allows fewer."""
    distinct = find_distinct_runs(by_output[0], options)
    pca, most = principal_components(outputs, by_output, distinct, None if at_most else count)
    if at_most and count:
        most = min(count, max(pca.rank, 1))

    def left_out_errors(components: Components) -> np.ndarray:
        return _left_out_errors(scores_of(components, outputs, by_output), options, distinct, show)

    components = pca.first(most)
    errors = left_out_errors(components)
    if count is None and pca.varies.sum() > FEW_OUTPUTS:
        useful = _useful(components.scores(outputs.latent), errors, distinct.run_of_row)
        if useful < most:
            components = pca.first(useful)
            errors = left_out_errors(components)
    if pca.rank:
        components = components.decorrelated(components.scores(outputs.latent), errors)
    scores = scores_of(components, outputs, by_output)
    return components, [make_likelihood(y, options, distinct) for y in scores]


def principal_components(
    outputs: Outputs, by_output: list[Observations], distinct: DistinctRuns, count: int | None
) -> tuple[PCA, int]:
    """And the most of them that may be kept."""
    if by_output[0].noise == "exact" and len(distinct.geometry.runs) < len(outputs.y):
        for observations in by_output:  # Any conflict is then told in the user's own numbers.
            average_replicates(observations, distinct.run_of_row)
    pca = PCA(outputs, distinct.run_of_row)
    if count is not None and checks.count(count, "components") > max(pca.rank, 1):
        raise ValueError(f"These outputs have only {pca.rank} components; ask for no more.")
    return pca, count or max(min(pca.rank, _MOST_COMPONENTS), 1)


def scores_of(
    components: Components, outputs: Outputs, by_output: list[Observations]
) -> list[Observations]:
    """Each component's scores, with the standard errors that follow from the outputs'."""
    scores = [
        replace(by_output[0], y=y, name=f"component {k}")
        for k, y in enumerate(components.scores(outputs.latent).T)
    ]
    if by_output[0].se is None:
        return scores
    latent = [t.apply(y) if t else y for t, y in zip(outputs.transforms, by_output)]
    se = np.sqrt(np.column_stack([observations.variances for observations in latent]))
    errors = np.sqrt(se**2 @ components.projection**2).T
    return [replace(observations, se=se) for observations, se in zip(scores, errors)]


def _useful(scores: np.ndarray, errors: np.ndarray, run_of_row: np.ndarray) -> int:
    """The components up to the last that is predicted well, in its rows or in its runs' means."""
    by_row = errors.var(axis=0) < (1 - _USEFUL) * scores.var(axis=0)
    means, missed = (
        pd.DataFrame(x).groupby(run_of_row).mean().to_numpy() for x in (scores, errors)
    )
    by_run = 1 - (missed**2).mean(axis=0) / means.var(axis=0).clip(1e-300) > _USEFUL
    return int(np.flatnonzero(by_row | by_run).max(initial=0)) + 1


def _left_out_errors(
    scores: list[Observations], options: ModelOptions, distinct: DistinctRuns, show: bool
) -> np.ndarray:
    """Shape (rows, components), from cheap fits."""

    def errors(observations: Observations) -> np.ndarray:
        gp = LatentGP(observations, options, distinct)
        means = ConditionalGP(gp, gp.prior_coefficients, rough_mode(gp)).left_out()[0][0]
        advance()
        return observations.y - means[gp.run_of_row]

    with progress("Finding components", len(scores), show=show) as advance:
        return np.column_stack(parallel(errors, scores, worth=len(distinct.geometry.runs) > 60))
