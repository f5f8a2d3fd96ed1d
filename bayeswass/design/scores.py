"""Criterion values for any design."""

from typing import Any

import numpy as np
import pandas as pd

from ..distributions.distances import mixed
from ..spaces.parts import DistributionSpace
from ..spaces.pool import Pool
from ..spaces.space import Space
from ..support import checks
from . import selection, units
from .columns import EXPONENT
from .metric import HIGHEST_ORDER, metric, powers

_NODES = 1000


def criteria(
    design: Any,
    space: Space | DistributionSpace | Pool,
    p: float = 2,
    q: float | None = None,
    *,
    pool: Any = None,
    exponent: float = EXPONENT,
) -> pd.Series:
    """Score a design, with every input scaled to the unit range.

    Parameters
    ----------
    design : DataFrame or list of Distribution
        Runs from any source. A list goes with a `DistributionSpace`.
    space, p, q
        As in `lh_type` for a table, and in `distributions` for a list.
    pool : DataFrame or list of Distribution, optional
        The runs to cover, in the design's form. By default ``space.sample(2000, seed=0)``.

    Returns
    -------
    Series
        ``maximin``, the smallest distance between two runs, is better when larger. The others are
        better when smaller: ``minimax`` is the largest distance from a member of the pool to its
        nearest run, and ``phi_p`` is ``sum(distance ** -exponent) ** (1 / exponent)`` over pairs.
    """
    inputs, own, p, q = units.checked_design(design, space, p, q, least=2)
    exponent = checks.order(exponent, "exponent")
    if max(p, q) > HIGHEST_ORDER:
        raise ValueError(f"Designs are scored for p and q up to {HIGHEST_ORDER:g}; lower them.")
    n = units.length(own)
    pool = inputs.sample(2000, seed=0) if pool is None else pool
    others = units.columns(inputs, pool, "pool")
    units.check_size(n, checks.count(units.length(others), "The size of the pool"))
    runs = units.scaled(
        inputs, {name: [*own[name], *others[name]] for name in own}, n + units.length(others)
    )
    layout = metric(runs, p, q, _NODES, rows=n)
    distances = powers(layout, n) ** (1 / layout.q)
    i, j = np.triu_indices(n, 1)
    pairs = distances[i, j]
    owner, covered = distances[:, n:].argmin(axis=0), distances[:, n:].min(axis=0)
    if layout.p != layout.q:  # The distances that decide are worth an exact integral.
        for k in np.argsort(pairs)[:50]:
            pairs[k] = _exact(runs, i[k], j[k], p, q)
        for k in np.argsort(covered)[-10:]:
            covered[k] = _exact(runs, owner[k], n + k, p, q)
    least = pairs.min()
    phi = np.sum((least / pairs) ** exponent) ** (1 / exponent) / least if least else np.inf
    return pd.Series({"maximin": least, "minimax": covered.max(), "phi_p": phi})


def _exact(runs: units.Scaled, i: int, j: int, p: float, q: float) -> float:
    gaps = [selection.distances(own[[i]], own[[j]], q).item() for own in runs.others]
    return mixed(
        np.append(runs.x[:, i] - runs.x[:, j], gaps), [(mus[i], mus[j]) for mus in runs.mus], p, q
    )
