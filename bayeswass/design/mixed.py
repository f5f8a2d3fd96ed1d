"""Designs over numbers and distributions together: new ones, and more runs for an old one."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..distributions.distances import as_distributions
from ..distributions.distribution import Distribution
from ..inputs.columns import as_frame, is_table
from ..inputs.spaces import DistributionSpace, Interval, Space, from_unit
from ..support import checks
from . import numeric as numbers
from . import shapes, units
from .exchange import anneal, pair
from .metric import metric

ByInput: TypeAlias = Iterable[Distribution] | Mapping[Any, Any] | pd.DataFrame | None


def lh_type(
    space: Space,
    n: int,
    criterion: str = "maximin",
    p: float = 2,
    q: float = 2,
    *,
    numeric: Any = "maximin",
    distributions: ByInput = None,
    pool: ByInput = None,
    seed: checks.Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Choose ``n`` runs that fill a space of numbers and distributions.

    The numeric inputs get one base design, and each distribution input its own. Their rows are
    then paired so that the smallest mixed distance W_{q,p}, on the unit range, is large.

    Parameters
    ----------
    space : Space
    n : int
        From 2 to 2,000.
    criterion : {"maximin", "minimax", "phi_p"}
        For the base designs of distributions, under W_q. See `distributions`.
    p, q : float
        The norm across inputs, and the order of the Wasserstein distance.
    numeric : {"maximin", "maxpro", "sphere_packing"}, array or table
        A maximin or maximum projection Latin hypercube, or a rotated sphere packing. Or your own
        design in the space's units: an (n, numeric inputs) array, or a table with their names.
    distributions : dict or list, optional
        Your own base designs: ``n`` distributions for any of the inputs, by name. A plain list
        will do when there is one distribution input.
    pool : dict or list, optional
        For "minimax", the shapes that you will predict at, given in the same way.

    Returns
    -------
    DataFrame
        A row for each run and a column for each input, in the space's units.
    """
    space, n, rng = units.as_space(space), units.run_count(n), np.random.default_rng(seed)
    p, q = checks.order(p, "p"), checks.order(q, "q")
    intervals = units.parts(space, Interval)
    values = _own_numbers(intervals, n, numeric) | _own_distributions(space, n, distributions)
    values |= _shapes(space, values, n, criterion, q, pool, {}, rng, progressbar)
    if isinstance(numeric, str):
        x = numbers.base_design(numeric, n, len(intervals), p, rng, progressbar)
        values |= {name: from_unit(part, row) for (name, part), row in zip(intervals.items(), x)}
    orders = pair(units.scaled(space, values), p, q, rng, progressbar)
    return _table(space, values, orders)


def extend(
    design: Any,
    space: Space | DistributionSpace,
    n: int,
    criterion: str = "maximin",
    p: float = 2,
    q: float | None = None,
    *,
    pool: ByInput = None,
    seed: checks.Seed = None,
    progressbar: bool = True,
) -> Any:
    """Add ``n`` runs to a design, away from its runs and from one another.

    Parameters
    ----------
    design : DataFrame or list of Distribution
        The runs so far, from any source. A list goes with a `DistributionSpace`.
    space, criterion, p, q, pool
        As in `lh_type` for a table, and in `distributions` for a list.

    Returns
    -------
    DataFrame or list of Distribution
        The old runs as they were, then the new ones. Columns that are not inputs, such as a
        response, are missing in the new rows. The index counts on from its largest integer.
    """
    listed = isinstance(space, DistributionSpace)
    inputs, old, p, q = units.checked_design(design, space, p, q, least=1)
    first, rng = units.length(old), np.random.default_rng(seed)
    n, intervals = units.run_count(n, 1, first), units.parts(inputs, Interval)
    new = _shapes(inputs, {}, n, criterion, q, pool, old, rng, progressbar)
    if listed:
        return [mu for part in (old, new) for column in part.values() for mu in column]
    before = units.scaled(inputs, old)
    # There is a candidate value for every gap, and the search picks among them.
    x = np.empty((len(intervals), first + max(n, first - 1)))
    for row, taken in zip(x, before.x):
        row[:] = np.append(taken, numbers.fill_gaps(taken, len(row) - first))
    mus = [
        earlier + [units.to_unit(part, mu) for mu in new[name]]
        for earlier, (name, part) in zip(before.mus, units.parts(inputs, DistributionSpace).items())
    ]
    runs = metric(units.Scaled(x[:, : first + n], mus), p, q)._replace(x=x)
    runs = anneal(runs, range(len(inputs)), rng, "Pairing", progressbar, first)
    for (name, part), row in zip(intervals.items(), runs.x):
        new[name] = from_unit(part, row[first : first + n])
    frame, added = as_frame(design), _table(inputs, new, runs.which[:, first:] - first)
    labels = [label for label in frame.index if isinstance(label, int | np.integer)]
    added.index = (added.index + max(labels, default=first - 1) + 1).rename(frame.index.name)
    return pd.concat([frame, added])


def _shapes(
    space: Space,
    given: Mapping[Hashable, Any],
    n: int,
    criterion: str,
    order: float,
    pool: ByInput,
    earlier: Mapping[Hashable, Sequence[Distribution]],
    rng: np.random.Generator,
    show: bool,
) -> dict[Hashable, Any]:
    """Base designs for the distribution inputs not ``given``; all are checked before a search."""
    checks.choice(criterion, "criterion", shapes.CRITERIA)
    pools = _by_input(space, pool, "pool")
    goals = {
        name: (
            part,
            shapes.goal_for(part, n, criterion, order, pools.get(name), rng, earlier.get(name, ())),
        )
        for name, part in units.parts(space, DistributionSpace).items()
        if name not in given
    }
    return {name: shapes.search(part, n, goal, rng, show) for name, (part, goal) in goals.items()}


def _by_input(space: Space, value: ByInput, label: str) -> dict[Hashable, list[Distribution]]:
    names = [*units.parts(space, DistributionSpace)]
    if value is None:
        return {}
    if is_table(value) and not isinstance(value, Mapping):
        value = as_frame(value)
    if isinstance(value, pd.DataFrame) and any(name in value for name in names):
        value = {name: value[name] for name in names if name in value}
    if not isinstance(value, Mapping | pd.DataFrame):
        if len(names) != 1:
            raise ValueError(
                f"The space has {len(names)} distribution inputs, so {label} must be a dict from "
                "an input's name to its list."
            )
        value = {names[0]: value}
    if unknown := [name for name in value if name not in names]:
        raise ValueError(
            f"{label} names {checks.listing(unknown)}, but the distribution inputs are "
            f"[{checks.listing(names)}]."
        )
    return {name: as_distributions(value[name], f"{label}[{name!r}]") for name in value}


def _own_distributions(space: Space, n: int, given: ByInput) -> dict[Hashable, Any]:
    columns = _by_input(space, given, "distributions")
    for name, column in columns.items():
        if len(column) != n:
            raise ValueError(f"distributions has {len(column)} for {name!r}; it needs n = {n}.")
        units.check_inside(space[name], column, f"distributions[{name!r}]")
    return columns


def _own_numbers(intervals: dict[Hashable, Interval], n: int, given: Any) -> dict[Hashable, Any]:
    """The user's numeric design, checked; nothing if ``given`` names a method."""
    d = len(intervals)
    if isinstance(given, str):
        checks.choice(given, "numeric", numbers.METHODS)
        if given == "sphere_packing" and d > numbers.MOST_LATTICE_INPUTS:
            raise ValueError(
                f"A sphere packing takes up to {numbers.MOST_LATTICE_INPUTS} numeric inputs, not "
                f"{d}. Use numeric='maxpro'."
            )
        return {}
    if not d:
        raise ValueError("numeric was given a design, but the space has no numeric input.")
    if not is_table(given):
        array = np.asarray(checks.unmasked(given), dtype=object)
        if array.shape != (n, d) and (d, array.shape) != (1, (n,)):
            raise ValueError(f"numeric must have shape {(n, d)}, but has {array.shape}.")
        given = dict(zip(intervals, array.reshape(n, d).T))
    columns = units.columns(Space(intervals), given)
    for name, column in columns.items():
        if len(column) != n:
            raise ValueError(f"numeric has {len(column)} rows; it needs n = {n}.")
        units.check_inside(intervals[name], column, f"numeric[{name!r}]")
    return columns


def _table(space: Space, values: Mapping[Hashable, Any], orders: np.ndarray) -> pd.DataFrame:
    paired = {
        name: [values[name][i] for i in order]
        for name, order in zip(units.parts(space, DistributionSpace), orders)
    }
    return pd.DataFrame({name: paired.get(name, values[name]) for name in space})
