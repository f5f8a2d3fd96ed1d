"""Choosing for several outputs: a transform for each, and the options that components share."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..gp.replicates import find_distinct_runs
from ..multioutput.blocks import OutputGroup
from ..multioutput.component_models import FEW_OUTPUTS, principal_components, scores_of
from .option_search import Decision, StepwiseSearch, configured
from .single_output import choose_options, may_transform, with_default_knots

_JUDGES = 3  # Options are chosen on so many components, or on so many of a curve's outputs.


def choose_transforms(
    group: OutputGroup, free: Collection[str] = ()
) -> tuple[OutputGroup, list[Decision]]:
    """Those that are "auto", with the other ``free`` options where they start."""
    by_output, options = group.observations, list(group.options)
    automatic = [j for j, given in enumerate(options) if given.transform == "auto"]
    for j in automatic:
        options[j] = replace(options[j], transform=None)
    undecided = [
        j
        for j in automatic
        if by_output[j].y.min() >= 0
        and np.ptp(by_output[j].y) > 0
        and may_transform(by_output[j], options[j])
    ]
    sharing = [[j] for j in undecided]
    if group.outputs.distributions is not None:
        sharing = []
    elif undecided and len(by_output) > FEW_OUTPUTS:  # The points of a curve share a transform.
        sharing = [undecided]

    decisions = []
    for members in sharing:
        stride = int(np.ceil(len(members) / _JUDGES))
        judges = [by_output[j] for j in members[len(members) // 6 :: stride]]
        unbounded = replace(options[members[0]], bounds=(None, None))
        search = StepwiseSearch(judges, unbounded, {*free, "transform"})
        chosen = search.choose_transform(has_zeros=any(by_output[j].y.min() == 0 for j in members))
        for j in members:
            options[j] = replace(options[j], transform=chosen)
        label = f"transform of {by_output[members[0]].name}" if len(members) == 1 else "transform"
        decisions.append(search.decisions["transform"]._replace(option=label))
    return replace(group, options=options), decisions


def choose_shared_options(
    group: OutputGroup, count: int | None, free: Collection[str], *, show: bool
) -> tuple[OutputGroup, list[Decision]]:
    """For one of `OutputGroup.blocks`: on its first few principal components, if it has any."""
    if group.is_separate:
        observations, options, decisions = choose_options(
            group.observations[0], group.options[0], free, show=show
        )
        named = [d._replace(option=f"{d.option} of {observations.name}") for d in decisions]
        options = with_default_knots(observations, options)
        return replace(group, observations=[observations], options=[options]), named
    outputs, by_output, shared = group.transformed_outputs, group.observations, group.shared_options
    pca, most = principal_components(
        outputs, by_output, find_distinct_runs(by_output[0], shared), count
    )
    judges = scores_of(pca.first(most), outputs, by_output)[:_JUDGES]
    search = StepwiseSearch(judges, shared, free)
    settings = search.choose(show=show)
    settings["knots"] = with_default_knots(*configured(by_output[0], shared, settings)).knots
    pairs = [configured(*pair, settings) for pair in zip(by_output, group.options)]
    group = replace(
        group, observations=[y for y, _ in pairs], options=[chosen for _, chosen in pairs]
    )
    return group, list(search.decisions.values())
