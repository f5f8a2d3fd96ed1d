"""Choosing the options of a model of one response."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..gp.observations import Observations
from ..gp.options import ModelOptions
from ..gp.replicates import ConflictingRuns, average_replicates, find_distinct_runs
from ..likelihoods.registry import make_likelihood
from .option_search import Decision, StepwiseSearch, configured, with_knots

_LEAST_UNCENSORED = 12


def choose_options(
    observations: Observations, options: ModelOptions, free: Collection[str], *, show: bool
) -> tuple[Observations, ModelOptions, list[Decision]]:
    """Those named in ``free``. A transform that is "auto" counts among them.

    Expectation propagation is not repeated for every candidate. With a family they are judged on
    the pseudo-observations of the first, and with censoring on the rows that are off the bounds.
    """
    free = {*free, "transform"} if options.transform == "auto" else set(free)
    if options.transform == "auto":
        options = replace(options, transform=None)
    if not may_transform(observations, options):
        free.discard("transform")
    if options.family != "normal":
        free.discard("noise")
    if not free:
        return observations, options, []

    judged, normal = observations, replace(options, family="normal", bounds=(None, None))
    inside = ~np.isin(observations.y, options.support)
    if options.family != "normal":
        first = configured(observations, options, StepwiseSearch([judged], normal, free).settings)
        gp = make_likelihood(*first).gp
        judged = Observations(gp.geometry.runs, gp.y, observations.name, "known", gp.se)
        normal = replace(normal, transform=None)
    elif len(observations.inputs.take(inside).distinct()[0]) >= _LEAST_UNCENSORED:
        judged = observations.take(np.flatnonzero(inside))
    search = StepwiseSearch([judged], normal, free)
    settings = search.choose(show=show)
    if settings.get("noise", ...) is None and not inside.all() and _scatters(observations):
        settings["noise"] = "estimate"
        del search.decisions["noise"]
    return *configured(observations, options, settings), list(search.decisions.values())


def with_default_knots(observations: Observations, options: ModelOptions) -> ModelOptions:
    return with_knots(options, find_distinct_runs(observations, options))


def may_transform(observations: Observations, options: ModelOptions) -> bool:
    """A power keeps a response above zero, but within no other bound."""
    if options.family != "normal" or options.bounds not in ((None, None), (0, None)):
        return False
    return not np.isin(observations.y, options.support).any()


def _scatters(observations: Observations) -> bool:
    try:
        average_replicates(observations.with_noise(None), observations.inputs.distinct()[1])
    except ConflictingRuns:
        return True
    return False
