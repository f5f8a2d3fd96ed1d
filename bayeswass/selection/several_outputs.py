"""Choosing for several outputs: which share components, and the options of each block."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import replace

import numpy as np

from ..gp.replicates import find_distinct_runs
from ..multioutput.blocks import Block, OutputGroup
from ..multioutput.component_models import FEW_OUTPUTS, principal_components, scores_of
from ..support.progress import tracked
from .decisions import Decision, crps_margin
from .option_search import StepwiseSearch, configured
from .responses import RESPONSE_OPTIONS, shared_extremes
from .scoring import Candidate, LeftOutMeans, block_at_mode, is_clear
from .single_output import choose_options, still_free, with_default_knots

Chosen = tuple[OutputGroup, list[Decision]]

_JUDGES = 3  # Options are chosen on so many components, or on so many of a curve's outputs.
_MOST_TRIED_ALONE = 24
_WORTH_LEAVING = 0.9  # The CRPS alone, over that in a block. Leaving loses the correlations.


def choose_blocks(
    group: OutputGroup, count: int | None, free: Collection[str], *, is_everything: bool, show: bool
) -> tuple[list[Block], list[Decision]]:
    """Outputs share a block unless one has a bound or a noise of its own, or does better alone."""
    may_split = bool(free) and count is None and group.outputs.distributions is None
    alone: dict[Hashable, Chosen] = {}
    decisions: list[Decision] = []
    leaving: list[Hashable] = []
    settled: OutputGroup | None = None
    if may_split and 1 < len(group.options) <= FEW_OUTPUTS:
        alone = {name: _alone(group.only([name]), free, show=show) for name in group.outputs.names}
        chosen = [plan for plan, _ in alone.values()]
        settled = replace(
            group,
            observations=[plan.observations[0] for plan in chosen],
            options=[replace(plan.options[0], knots=group.options[0].knots) for plan in chosen],
        )
    else:
        if may_split and "bounds" in free and len(group.options) <= _MOST_TRIED_ALONE:
            pairs = zip(group.outputs.names, group.observations)
            leaving = [name for name, y in pairs if shared_extremes(y) != (None, None)]
        if rest := [name for name in group.outputs.names if name not in leaving]:
            settled, decisions = choose_transforms(group.only(rest), free)

    blocks = []
    for plan in settled.blocks(is_everything=is_everything and not leaving) if settled else ():
        if plan.is_separate:
            leaving += plan.outputs.names
            continue
        shared, choices = _shared_options(plan, count, {*free} - RESPONSE_OPTIONS, show=show)
        block = shared.build(count, show=show)
        if may_split and len(plan.options) > 1:
            reasons = _better_alone(group, shared, block, alone, free)
            staying = [name for name in plan.outputs.names if name not in reasons]
            leaving += [*reasons, *staying] if len(staying) < 2 else reasons
            decisions += reasons.values()
            if len(staying) < 2:
                continue
            if reasons:
                shared, choices = _shared_options(
                    plan.only(staying), None, {*free} - RESPONSE_OPTIONS, show=show
                )
                block = shared.build(None, show=show)
        blocks.append(block)
        for name in set(alone) & {*block.outputs.names}:
            decisions += [d for d in alone[name][1] if "transform" in d.option]
        decisions += choices

    for name in filter(leaving.__contains__, group.outputs.names):
        plan, choices = alone.get(name) or _alone(group.only([name]), free, show=show)
        blocks.append(plan.build(None, show=show))
        decisions += choices
    return blocks, decisions


def choose_transforms(group: OutputGroup, free: Collection[str] = ()) -> Chosen:
    """Those that are "auto" or ``free``, with the other free options where they start."""
    by_output, wanted = group.observations, {*free} & {"transform"}
    options, open_options = zip(
        *(still_free(*pair, wanted) for pair in zip(by_output, group.options))
    )
    undecided = [
        j
        for j, observations in enumerate(by_output)
        if "transform" in open_options[j] and observations.y.min() >= 0 and np.ptp(observations.y)
    ]
    sharing = [[j] for j in undecided]
    if group.outputs.distributions is not None:
        sharing = []
    elif undecided and len(by_output) > FEW_OUTPUTS:  # The points of a curve share a transform.
        sharing = [undecided]

    chosen, decisions = list(options), []
    for members in sharing:
        stride = int(np.ceil(len(members) / _JUDGES))
        judges = members[len(members) // 6 :: stride]
        lowest = min(members, key=lambda j: by_output[j].y.min())
        if not by_output[lowest].y.all() and all(by_output[j].y.all() for j in judges):
            judges[0] = lowest  # Its zeros rule out the log.
        starts = {*free, "transform"} - {"family", "bounds"}
        search = StepwiseSearch([by_output[j] for j in judges], options[members[0]], starts)
        transform = search.choose_transform()
        for j in members:
            chosen[j] = replace(options[j], transform=transform)
        label = f"transform of {by_output[members[0]].name}" if len(members) == 1 else "transform"
        decisions += [decision._replace(option=label) for decision in search.decisions.values()]
    return replace(group, options=chosen), decisions


def _alone(output: OutputGroup, free: Collection[str], *, show: bool) -> Chosen:
    observations, options, decisions = choose_options(
        output.observations[0], output.options[0], free, show=show
    )
    options = with_default_knots(observations, options)
    named = [d._replace(option=f"{d.option} of {observations.name}") for d in decisions]
    return replace(output, observations=[observations], options=[options], is_separate=True), named


def _shared_options(
    plan: OutputGroup, count: int | None, free: Collection[str], *, show: bool
) -> Chosen:
    """They are chosen on the first few principal components."""
    if not free:
        return plan, []
    outputs, by_output, shared = plan.transformed_outputs, plan.observations, plan.shared_options
    if "noise" in free:
        by_output = [observations.with_noise("estimate") for observations in by_output]
    pca, most = principal_components(
        outputs, by_output, find_distinct_runs(by_output[0], shared), count
    )
    search = StepwiseSearch(scores_of(pca.first(most), outputs, by_output)[:_JUDGES], shared, free)
    settings = search.choose(show=show)
    settings["knots"] = with_default_knots(*configured(by_output[0], shared, settings)).knots
    observations, options = zip(*(configured(*p, settings) for p in zip(by_output, plan.options)))
    plan = replace(plan, observations=list(observations), options=list(options))
    return plan, list(search.decisions.values())


def _better_alone(
    given: OutputGroup,
    shared: OutputGroup,
    block: Block,
    alone: dict[Hashable, Chosen],
    free: Collection[str],
) -> dict[Hashable, Decision]:
    """The outputs that should leave the block, and why.

    One that has not been tried ``alone`` keeps the block's kernel, metric, trend and log inputs.
    """
    in_block, reasons = block_at_mode(block).by_output, {}
    for name in tracked("Trying outputs alone", _worth_trying(shared)):
        member = shared.only([name])
        if name in alone:
            rival = alone[name][0]
        else:
            transform = given.only([name]).options[0].transform
            start = replace(member, options=[replace(member.options[0], transform=transform)])
            rival = _alone(start, {*free} & RESPONSE_OPTIONS, show=False)[0]
        observations, options = rival.observations[0], rival.options[0]
        distinct = find_distinct_runs(observations, options)
        single = Candidate(observations, options, distinct).left_out.crps
        together = LeftOutMeans.of(in_block[name], distinct.run_of_row).crps
        ratio = single.mean() / (together.mean() + 1e-300)
        if name in alone and observations.estimates_noise != member.observations[0].estimates_noise:
            reasons[name] = Decision(f"model of {name}", "alone", "shared", "its noise differs")
        elif ratio < _WORTH_LEAVING and is_clear(together - single):
            reasons[name] = Decision(f"model of {name}", "alone", "shared", crps_margin(ratio))
    return reasons


def _worth_trying(plan: OutputGroup) -> list[Hashable]:
    """All of them; or of a long curve, the few that are least like the columns beside them."""
    names, y = plan.outputs.names, plan.outputs.y
    varied = np.flatnonzero(np.ptp(y, axis=0))
    if len(names) > _MOST_TRIED_ALONE:
        z = (y[:, varied] - y[:, varied].mean(axis=0)) / y[:, varied].std(axis=0)
        likeness = np.abs((z[:, 1:] * z[:, :-1]).mean(axis=0))
        nearest = np.maximum(np.append(likeness, 0), np.append(0, likeness))
        varied = np.sort(varied[np.argsort(nearest[: len(varied)])[:_JUDGES]])
    return [names[j] for j in varied]
