"""Sobol indices of a fit, with the surrogate's uncertainty."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc, sobol_indices

from ..inputs.geometry import Geometry
from ..inputs.runs import Runs
from ..inputs.spaces import Interval, Space, from_unit
from ..support import checks
from ..support.threads import blocks, parallel
from ..surrogates.ensemble import Ensemble, crossed_surfaces
from ..surrogates.protocol import as_surrogate

_SURFACES = 256
_ANCHORS = 256


def sobol(
    fit: Any,
    population: Space | pd.DataFrame,
    seed: checks.Seed = None,
    *,
    n: int = 4096,
    level: float = 0.95,
) -> pd.DataFrame:
    """First-order and total Sobol indices; a distribution input counts as one factor.

    The indices are estimated on 256 random surfaces from the fit. Their mean is reported, with an
    interval that also resamples the Monte Carlo points.

    Parameters
    ----------
    population : Space or DataFrame
        Inputs vary as in `Space.sample`, or as the table's columns do, each on its own.
    n : int
        Monte Carlo points, rounded up to a power of two.

    Returns
    -------
    DataFrame
        A row for each input: ``first`` and ``total``, each with its ``_lower`` and ``_upper``.
    """
    level, rng = checks.level(level), np.random.default_rng(seed)
    n = 1 << (checks.count(n, "n", 64) - 1).bit_length()
    ensemble = as_surrogate(fit).ensemble()
    a, b = _samples(ensemble.geometry, population, n, rng)
    heights = _heights(ensemble, a, b, rng)
    resampled = np.take_along_axis(heights, rng.integers(n, size=(1, _SURFACES, n)), axis=2)
    plain, varied = _indices(heights), _indices(resampled)
    columns: dict[str, np.ndarray] = {}
    for name in plain:
        lower, upper = np.quantile(varied[name], [(1 - level) / 2, (1 + level) / 2], axis=0)
        mean = plain[name].mean(axis=0)
        columns |= {name: mean, f"{name}_lower": np.fmin(lower, mean)}
        columns[f"{name}_upper"] = np.fmax(upper, mean)
    return pd.DataFrame(columns, index=pd.Index(list(a.columns), name="input")).clip(0, 1)


def _indices(heights: np.ndarray) -> dict[str, np.ndarray]:
    values = {"f_A": heights[0].copy(), "f_B": heights[1].copy(), "f_AB": heights[2:].copy()}
    result = sobol_indices(func=values, n=heights.shape[2])
    both = {"first": result.first_order, "total": result.total_order}
    return {name: indices.reshape(_SURFACES, -1) for name, indices in both.items()}


def _samples(geometry: Geometry, population: Any, n: int, rng: np.random.Generator) -> list[Runs]:
    """Two independent quasi-random tables. Each input's pool is sorted, which evens it out."""
    pool = geometry.read(population.sample(n, rng) if isinstance(population, Space) else population)
    if len(pool) < 2:
        raise ValueError("The population needs at least two rows.")
    unit = qmc.Sobol(2 * len(pool.columns), rng=rng).random(n).T.reshape(2, -1, n)
    tables: list[dict[Hashable, Any]] = [{}, {}]
    for j, name in enumerate(pool.columns):
        values = pool[name][np.argsort(pool.kinds[name].locate(pool[name]), kind="stable")]
        part = population[name] if isinstance(population, Space) else None
        for table, u in zip(tables, unit[:, j]):
            picked = values[(u * len(values)).astype(int)]
            table[name] = from_unit(part, u) if isinstance(part, Interval) else picked
    return [geometry.read(table) for table in tables]


def _heights(ensemble: Ensemble, a: Runs, b: Runs, rng: np.random.Generator) -> np.ndarray:
    """Shape (2 + inputs, surfaces, points): on a, on b, and on a with each input from b."""
    geometry = ensemble.geometry
    crossed = crossed_surfaces([ensemble], _SURFACES, a.take(slice(_ANCHORS)), rng)
    swaps = [[], list(a.columns), *([name] for name in a.columns)]
    out = np.empty((len(swaps), _SURFACES, len(a)))
    far = np.zeros((len(a.columns), len(a)), dtype=bool)

    def fill(rows: slice) -> None:
        far[:, rows] = geometry.far(geometry.across(a.take(rows)))
        for i, heights in enumerate(crossed(a.take(rows), b.take(rows), swaps)):
            out[i, :, rows] = heights[0]

    parallel(fill, blocks(len(a), 256))
    geometry.warn_if_far(a, far)
    return out
