"""Sobol indices of a fit, with the surrogate's uncertainty."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf
from scipy.stats import qmc, sobol_indices

from .. import _checks
from .._runtime import blocks, parallel
from ..distributions.spaces import Interval, Space, from_unit
from ..distributions.tables import Runs, squared_distances
from ..gp.fit import Fit
from ..gp.process import New
from .comparison import checked

_SURFACES = 256
_ANCHORS = 256


def sobol(
    fit: Fit,
    population: Space | pd.DataFrame,
    seed: _checks.Seed = None,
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
    level, rng = _checks.level(level), np.random.default_rng(seed)
    n = 1 << (_checks.count(n, "n", 64) - 1).bit_length()
    a, b = _samples(checked(fit), population, n, rng)
    heights = _Surfaces(fit, a.take(slice(_ANCHORS)), rng).on(a, b)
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


def _samples(fit: Fit, population: Any, n: int, rng: np.random.Generator) -> list[Runs]:
    """Two independent quasi-random tables. Each input's pool is sorted, which evens it out."""
    pool = fit._runs(population.sample(n, rng) if isinstance(population, Space) else population)
    if len(pool) < 2:
        raise ValueError("The population needs at least two rows.")
    unit = qmc.Sobol(2 * len(pool.columns), rng=rng).random(n).T.reshape(2, -1, n)
    tables: list[dict[Hashable, Any]] = [{}, {}]
    for j, name in enumerate(pool.columns):
        if name in pool.numbers:
            values = np.sort(pool.numbers[name])
        else:
            values = np.array(sorted(pool.distributions[name], key=lambda mu: mu.mean()))
        part = population[name]
        for table, u in zip(tables, unit[:, j]):
            uniform = isinstance(part, Interval)
            table[name] = from_unit(part, u) if uniform else values[(u * len(values)).astype(int)]
    return [fit._runs(table) for table in tables]


class _Surfaces:
    """Random surfaces: exact joint draws at some anchor runs, and kriged from there elsewhere."""

    def __init__(self, fit: Fit, anchors: Runs, rng: np.random.Generator) -> None:
        self.fit, self.anchors = fit, anchors
        self.process = process = fit._reduced()[0]
        new, among = process.new(anchors), squared_distances(anchors, anchors)
        scales = np.array_split(fit._pick(_SURFACES, rng)[1], len(process))
        self.weights = []  # On the projections of new runs, and on their correlations to anchors.
        for s, scale in enumerate(scales):
            state, sigma2 = process.state(s), process.hyper.sigma2[s]
            v = process.project(s, state, new)
            floor = 10 * process.data.jitter * sigma2
            factor, pivots, rank, _ = dpstrf(process.covariance(s, v, v, among), tol=floor)
            on_anchors = np.zeros((len(anchors), len(scale)))
            if rank and factor[0, 0] ** 2 > floor:
                normal = scale * rng.standard_normal((rank, len(scale)))
                solved = solve_triangular(factor[:rank, :rank], normal)
                on_anchors[pivots[:rank] - 1] = sigma2 * solved
            self.weights.append((state.b - (v @ on_anchors).T * process.signs, on_anchors.T))

    def on(self, a: Runs, b: Runs) -> np.ndarray:
        """Heights (2 + inputs, surfaces, points): on a, on b, and on a with each input from b."""
        d, regressors = len(a.columns), self.process.problem.regressors
        out, far = np.empty((2 + d, _SURFACES, len(a))), np.zeros((d, len(a)), dtype=bool)

        def fill(rows: slice) -> None:
            runs = a.take(rows), b.take(rows)
            new = [self.process.new(part) for part in runs]
            anchored = [squared_distances(self.anchors, part) for part in runs]
            far[:, rows] = self.fit._far(new[0].squared)
            for i, sides in enumerate([[0] * d, [1] * d, *np.eye(d, dtype=int)]):
                side = dict(zip(a.columns, sides))
                numbers = {name: runs[side[name]].numbers[name] for name in a.numbers}
                u = [new[side[name]].u[at] for name, at in regressors.slices.items()]
                mixed = np.concatenate([regressors.numeric(numbers, len(runs[0])), *u])
                squared = np.array([new[k].squared[j] for j, k in enumerate(sides)])
                to_anchors = np.array([anchored[k][j] for j, k in enumerate(sides)])
                here = New(squared, mixed, self.process.coefs.root.T @ mixed)
                out[i, :, rows] = self._heights(here, to_anchors)

        parallel(fill, blocks(len(a), 256))
        self.fit._warn_if_far(a, far)
        return out

    def _heights(self, new: New, to_anchors: np.ndarray) -> np.ndarray:
        process = self.process
        return np.concatenate(
            [
                process.centres[s] @ new.u
                + on_projection @ process.project(s, process.state(s), new)
                + on_anchors @ process.prior_correlation(s, to_anchors)
                for s, (on_projection, on_anchors) in enumerate(self.weights)
            ]
        )
