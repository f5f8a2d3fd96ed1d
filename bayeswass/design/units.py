"""Designs are searched for on the unit range; this is the way there, and the limits on size."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..distributions.distances import as_distributions
from ..distributions.distribution import Distribution, from_polyline, vertices
from ..inputs.columns import as_frame, is_table
from ..inputs.runs import as_runs
from ..inputs.spaces import DistributionSpace, Interval, Space
from ..support import checks

MOST_RUNS = 2000
_MOST_PAIRS = 20_000_000


class Scaled(NamedTuple):
    """Runs with every input scaled to the unit range."""

    x: np.ndarray  # (numeric inputs, runs)
    mus: list[list[Distribution]]  # A list of runs for each distribution input.

    @property
    def n(self) -> int:
        return self.x.shape[1]


def run_count(n: Any, least: int = 2, earlier: int = 0) -> int:
    n = checks.count(n, "The number of runs", least)
    if n + earlier > MOST_RUNS:
        raise ValueError(
            f"A design of {n + earlier:,} runs is over the limit of {MOST_RUNS:,}. "
            "For more, draw random runs with Space.sample."
        )
    return n


def check_size(runs: int, pool: int) -> None:
    if runs * pool > _MOST_PAIRS:
        raise ValueError(
            f"A pool of {pool:,} is too large for {runs:,} runs; pass a sample of at most "
            f"{_MOST_PAIRS // runs:,}."
        )


def as_space(space: Any) -> Space:
    if not isinstance(space, Mapping):
        raise TypeError(
            f"space must be a Space, such as Space({{'x': Interval(0, 1)}}), not a "
            f"{type(space).__name__}."
        )
    return Space(space)


def parts(space: Space, kind: type) -> dict[Hashable, Any]:
    return {name: part for name, part in space.items() if isinstance(part, kind)}


def to_unit(space: DistributionSpace, mu: Distribution) -> Distribution:
    levels, values = vertices(mu)
    return from_polyline(levels, (values - space.low) / space.width)


def columns(space: Space, runs: Any, label: str = "design") -> dict[Hashable, Any]:
    """The space's inputs from a table, checked. A lone distribution input may come as a list."""
    lone = len(space) == 1 and parts(space, DistributionSpace)
    if lone and not is_table(runs):
        return {name: as_distributions(runs, label) for name in space}
    checked = as_runs(runs, like=as_runs(space.sample(1, seed=0)))
    return {**checked.numbers, **checked.distributions}


def checked_design(
    design: Any, space: Any, p: float, q: float | None, least: int
) -> tuple[Space, dict[Hashable, Any], float, float]:
    """A design's inputs, its columns and both orders. For a list of distributions, q is p."""
    if not isinstance(space, DistributionSpace):
        inputs, design, q = as_space(space), as_frame(design), 2 if q is None else q
    elif is_table(design):
        raise TypeError("A DistributionSpace goes with a list, and a table goes with a Space.")
    elif q not in (None, p):
        raise ValueError("For a list of distributions give only p, the order of W_p.")
    else:
        inputs, q = Space({"design": space}), p
    values = columns(inputs, design)
    run_count(length(values), least)
    return inputs, values, checks.order(p, "p"), checks.order(q, "q")


def check_inside(part: Interval | DistributionSpace, values: Any, label: str) -> None:
    """Catch other units. A distribution is judged by its median, since its tails may be long."""
    centres = values if isinstance(part, Interval) else np.array([mu.ppf(0.5) for mu in values])
    slack = 1e-9 * part.width
    if (rows := np.flatnonzero((centres < part.low - slack) | (centres > part.high + slack))).size:
        raise ValueError(
            f"{label} lies outside [{part.low:g}, {part.high:g}] at position "
            f"{checks.listing(rows)}. Give it in the space's units."
        )


def scaled(space: Space, values: Mapping[Hashable, Any]) -> Scaled:
    numbers = [
        (values[name] - part.low) / part.width for name, part in parts(space, Interval).items()
    ]
    mus = [
        [to_unit(part, mu) for mu in values[name]]
        for name, part in parts(space, DistributionSpace).items()
    ]
    return Scaled(np.reshape(numbers, (len(numbers), length(values))), mus)


def length(values: Mapping[Hashable, Any]) -> int:
    return len(next(iter(values.values())))
