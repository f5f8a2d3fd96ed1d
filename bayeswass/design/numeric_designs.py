"""Base designs for the numeric inputs, on the unit cube, with shape (inputs, runs)."""

from typing import get_args

import numpy as np
from scipy.special import logsumexp

from ..support.progress import progress
from ..support.threads import parallel, spawn
from .aliases import NumericMethod
from .exchange import anneal
from .mixed_distance import lay_out, powers
from .scaling import Scaled

METHODS = get_args(NumericMethod)
MOST_LATTICE_INPUTS = 8


def base_design(
    method: str, levels: np.ndarray, p: float, rng: np.random.Generator, show: bool
) -> np.ndarray:
    """A single input keeps its ``levels``, whatever the method."""
    d, n = levels.shape
    if d < 2:
        return levels
    if method == "sphere_packing":
        return _sphere_packing(n, d, rng, show)
    p = 0.0 if method == "maxpro" else p
    return anneal(lay_out(Scaled(levels, []), p, p), range(1, d), rng, "Placing numbers", show).x


def fill_gaps(taken: np.ndarray, n: int) -> np.ndarray:
    """The ``n`` values in [0, 1] that stay furthest from ``taken`` and from one another."""
    edges = np.concatenate([[0], np.unique(taken.clip(0, 1)), [1]])
    widths = np.diff(edges)
    inner = np.ones(len(edges) - 1, dtype=int)
    inner[[0, -1]] = 0  # The outer gaps may put a value on the bound.
    counts = np.zeros_like(inner)
    for _ in range(n):
        counts[np.argmax(widths / (counts + 1 + inner))] += 1
    values = []
    for gap, count in enumerate(counts):
        if count:
            first = 0 if gap == 0 else 1  # Only the lowest gap has a value at its left edge.
            steps = np.arange(first, first + count)
            values.append(edges[gap] + widths[gap] * steps / (count + inner[gap]))
    return np.concatenate(values)


def _sphere_packing(n: int, d: int, rng: np.random.Generator, show: bool) -> np.ndarray:
    """He's (2017) design: the thinnest known lattice covering, turned for good projections."""
    basis = np.sqrt(d + 1) * np.eye(d) - 1 / (np.sqrt(d + 1) - 1)
    basis /= abs(np.linalg.det(basis)) ** (1 / d)

    def attempt(rng: np.random.Generator) -> tuple[float, np.ndarray]:
        # In the plane this basis already lies at the best angle.
        rotation = np.eye(2) if d == 2 else np.linalg.qr(rng.normal(size=(d, d)))[0]
        x = _in_cube(basis @ rotation, rng.random(d), n)
        products = powers(lay_out(Scaled(x, []), 0.0, 0.0))[np.triu_indices(n, 1)]
        advance()
        return logsumexp(-np.log(products + 1e-300)), x

    attempts = int(np.clip(20_000 // n, 10, 100))
    with progress("Placing numbers", attempts, show) as advance:
        return min(parallel(attempt, spawn(rng, attempts)), key=lambda result: result[0])[1]


def _in_cube(basis: np.ndarray, shift: np.ndarray, n: int) -> np.ndarray:
    """The shifted lattice inside a cube that holds just ``n`` of its points, scaled to [0, 1]."""
    d = len(basis)
    half = (n + 1) ** (1 / d) / 2
    while True:
        half *= 1.05
        points = _in_ball(basis, shift, half * np.sqrt(d))
        sizes = np.abs(points).max(axis=1)
        if np.count_nonzero(sizes <= half) > n:
            rank = np.argsort(sizes)[: n + 1]
            return 0.5 + points[rank[:n]].T / sizes[rank[-2:]].sum()


def _in_ball(basis: np.ndarray, shift: np.ndarray, radius: float) -> np.ndarray:
    """Every ``(integers + shift) @ basis`` within the radius, one coordinate at a time."""
    triangle = np.linalg.qr(basis.T).R
    found = np.empty((1, 0))
    radius2_left = np.array([radius**2])
    for k in reversed(range(len(basis))):
        centre = -found @ triangle[k, k + 1 :] / triangle[k, k]
        half_width = np.sqrt(radius2_left.clip(0)) / abs(triangle[k, k])
        low = np.ceil(centre - half_width - shift[k])
        counts = (np.floor(centre + half_width - shift[k]) - low + 1).astype(int)
        parent = np.arange(len(found)).repeat(counts)
        first_child = counts.cumsum() - counts
        coordinate = low[parent] + shift[k] + np.arange(len(parent)) - first_child[parent]
        radius2_left = radius2_left[parent] - (triangle[k, k] * (coordinate - centre[parent])) ** 2
        found = np.column_stack([coordinate, found[parent]])
    return found @ basis
