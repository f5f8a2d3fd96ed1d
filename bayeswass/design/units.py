"""Designs are searched for on the unit range; this is the way there, and the limits on size."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..distributions.distances import as_distributions
from ..distributions.distribution import Distribution, from_polyline, vertices
from ..distributions.joint import matched
from ..inputs.columns import as_frame, is_table
from ..inputs.runs import as_runs
from ..spaces.encodings import encoding_of
from ..spaces.parts import Choice, DistributionSpace, Integer, Interval, to_unit
from ..spaces.pool import Pool, barycentres
from ..spaces.space import Space, as_space, check_varies, varying
from ..support import checks
from ..support.messages import listing

SHAPES = (DistributionSpace, Pool)
MOST_RUNS = 2000
_MOST_PAIRS = 20_000_000


class Scaled(NamedTuple):
    """Runs with every input scaled to the unit range."""

    x: np.ndarray  # (numeric inputs, runs)
    mus: list[list[Distribution]]  # A list of runs for each DistributionSpace.
    others: tuple[np.ndarray, ...] = ()  # Features (runs, any) of each category and pool.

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


def ranges(space: Space) -> dict[Hashable, Any]:
    return varying(space, (Interval, Integer))


def paired(space: Space) -> list[Hashable]:
    """The inputs that have a base design each, in the order of `Scaled.others` and `Scaled.mus`."""
    return [*varying(space, (Choice, Pool)), *varying(space, DistributionSpace)]


def listed(part: DistributionSpace | Pool, values: Any, label: str) -> list[Any]:
    if isinstance(part, Pool) and barycentres(part).is_joint:
        return [matched(mu, part.members[0].names, f"{label}[{i}]") for i, mu in enumerate(values)]
    return as_distributions(values, label)


def on_unit(space: DistributionSpace, mu: Distribution) -> Distribution:
    levels, values = vertices(mu)
    return from_polyline(levels, (values - space.low) / space.width)


def columns(space: Space, runs: Any, label: str = "design") -> dict[Hashable, Any]:
    """The space's inputs from a table, checked. A lone distribution input may come as a list."""
    lone = len(space) == 1 and varying(space, SHAPES)
    if lone and not is_table(runs):
        return {name: listed(part, runs, label) for name, part in space.items()}
    check_varies(space)
    return as_runs(runs, like=as_runs(Space(varying(space)).sample(1, seed=0))).values


def checked_design(
    design: Any, space: Any, p: float, q: float | None, least: int
) -> tuple[Space, dict[Hashable, Any], float, float]:
    """A design's inputs, its columns and both orders. For a list of distributions, q is p."""
    if not isinstance(space, SHAPES):
        inputs, design, q = as_space(space), as_frame(design), 2 if q is None else q
    elif is_table(design):
        raise TypeError(
            "A DistributionSpace or a Pool goes with a list, and a table goes with a Space."
        )
    elif q not in (None, p):
        raise ValueError("For a list of distributions give only p, the order of W_p.")
    else:
        inputs, q = Space({"design": space}), p
    values = columns(inputs, design)
    run_count(length(values), least)
    return inputs, values, checks.order(p, "p"), checks.order(q, "q")


def check_inside(
    part: Interval | Integer | DistributionSpace | Pool, values: Any, label: str
) -> None:
    """Catch other units. A distribution is judged by its median, since its tails may be long."""
    if isinstance(part, Pool):
        return
    if isinstance(part, Integer) and (values % 1).any():
        raise ValueError(f"{label} is not whole at position {listing(np.flatnonzero(values % 1))}.")
    centres = (
        np.array([mu.ppf(0.5) for mu in values]) if isinstance(part, DistributionSpace) else values
    )
    slack = 1e-9 * part.width
    if (rows := np.flatnonzero((centres < part.low - slack) | (centres > part.high + slack))).size:
        raise ValueError(
            f"{label} lies outside [{part.low:g}, {part.high:g}] at position "
            f"{listing(rows)}. Give it in the space's units."
        )


def scaled(space: Space, values: Mapping[Hashable, Any], n: int) -> Scaled:
    numbers = [
        to_unit(part, np.asarray(values[name], dtype=float)) for name, part in ranges(space).items()
    ]
    mus = [
        [on_unit(part, mu) for mu in values[name]]
        for name, part in varying(space, DistributionSpace).items()
    ]
    others = [
        encoding_of(part).embed(values[name])
        for name, part in varying(space, (Choice, Pool)).items()
    ]
    return Scaled(np.reshape(numbers, (len(numbers), n)), mus, tuple(others))


def length(values: Mapping[Hashable, Any]) -> int:
    return len(next(iter(values.values())))
