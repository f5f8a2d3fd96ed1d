"""Choosing for several outputs: a transform for each, and the options that components share."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ..gp.observations import Observations
from ..gp.options import ModelOptions, TransformOption
from ..gp.replicates import find_distinct_runs
from ..multioutput.decomposition import FEW_OUTPUTS, principal_components, scores_of
from ..multioutput.responses import Outputs
from ..support.messages import listing
from ..transforms.box_cox import Transform
from .stepwise import Decision, StepwiseSearch, configured, with_knots

TransformByOutput: TypeAlias = TransformOption | Mapping[Hashable, TransformOption]
_JUDGES = 3  # Options are chosen on so many components, or on so many of a curve's outputs.


def with_transforms(
    outputs: Outputs,
    by_output: list[Observations],
    given: TransformByOutput,
    options: ModelOptions,
    free: Collection[str] = (),
) -> tuple[Outputs, list[Decision]]:
    """Those that are "auto" are chosen, with the other ``free`` options where they start."""
    if isinstance(given, Mapping):
        if unknown := [name for name in given if name not in outputs.names]:
            raise ValueError(f"transform names {listing(unknown)}, which is not an output.")
        names = [given.get(name) for name in outputs.names]
    else:
        names = [given] * len(outputs.names)
    names = [replace(options, transform=name).transform for name in names]  # That checks them.
    undecided = [
        j
        for j, (name, observations) in enumerate(zip(names, by_output))
        if name == "auto" and observations.y.min() >= 0 and np.ptp(observations.y) > 0
    ]
    names = [None if name == "auto" else name for name in names]
    groups = [[j] for j in undecided]
    if outputs.distributions is not None:
        groups = []
    elif undecided and len(outputs.names) > FEW_OUTPUTS:  # The points of a curve share a transform.
        groups = [undecided]

    decisions = []
    for group in groups:
        stride = int(np.ceil(len(group) / _JUDGES))
        judges = [by_output[j] for j in group[len(group) // 6 :: stride]]
        search = StepwiseSearch(judges, options, {*free, "transform"})
        chosen = search.choose_transform(has_zeros=any(by_output[j].y.min() == 0 for j in group))
        for j in group:
            names[j] = chosen
        label = f"transform of {outputs.names[group[0]]}" if len(group) == 1 else "transform"
        decisions.append(search.decisions["transform"]._replace(option=label))
    transforms = [Transform.of(name, observations) for name, observations in zip(names, by_output)]
    return replace(outputs, transforms=transforms), decisions


def choose_shared_options(
    outputs: Outputs,
    by_output: list[Observations],
    options: ModelOptions,
    count: int | None,
    free: Collection[str],
    *,
    show: bool,
) -> tuple[list[Observations], ModelOptions, list[Decision]]:
    """On the first few principal components."""
    distinct = find_distinct_runs(by_output[0], options)
    pca, most = principal_components(outputs, by_output, distinct, count)
    judges = scores_of(pca.first(most), outputs, by_output)[:_JUDGES]
    search = StepwiseSearch(judges, options, free)
    settings = search.choose(show=show)
    by_output = [configured(observations, options, settings)[0] for observations in by_output]
    options = configured(by_output[0], options, settings)[1]
    options = with_knots(options, find_distinct_runs(by_output[0], options))
    return by_output, options, list(search.decisions.values())
