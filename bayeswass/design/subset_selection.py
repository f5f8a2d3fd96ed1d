"""Designs that are chosen among candidates, each of which is a row of coordinates.

Distances are the coordinates' power means, so quantiles as coordinates give W_p.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from .aliases import Criterion

_SWEEPS = 8
_LATTICE_DIMENSIONS, _GENERATORS = 4, 200


def choose(
    criterion: Criterion,
    n: int,
    candidates: np.ndarray,
    target: np.ndarray,
    earlier: np.ndarray,
    p: float,
    exponent: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """The places of ``n`` candidates, to join the ``earlier`` runs and stand for the ``target``.

    Candidates repeat only once all of them have been used.
    """
    if n >= len(candidates):
        rounds, remainder = divmod(n, len(candidates))
        places = np.tile(np.arange(len(candidates)), rounds)
        if remainder:
            extra = choose(criterion, remainder, candidates, target, earlier, p, exponent, rng)
            places = np.append(places, extra)
        return places.astype(int)
    to_earlier = distances(candidates, earlier, p)
    if criterion == "lattice":
        return _lattice(n, candidates, target, to_earlier, rng)
    if criterion == "minimax":
        served = distances(target, earlier, p).min(axis=1, initial=np.inf)
        return _cover(n, distances(candidates, target, p), served, rng)
    among = distances(candidates, candidates, p)
    if criterion == "energy":
        attraction = (n + len(earlier)) * distances(candidates, target, p).mean(axis=1)
        return _exchange(n, -among, attraction - to_earlier.sum(axis=1), rng)
    chosen = _farthest(n, among, to_earlier.min(axis=1, initial=np.inf), rng)
    rank = len(among) // n - 1  # Each run stands for about this many other candidates.
    scale = np.median(np.partition(among[chosen], rank, axis=1)[:, rank]) or 1.0
    power = min(exponent, 30.0)

    def repulsion(gaps: np.ndarray) -> np.ndarray:
        return (scale / np.maximum(gaps, 1e-6 * scale)) ** power

    return _exchange(n, repulsion(among), repulsion(to_earlier).sum(axis=1), rng, chosen)


def distances(a: np.ndarray, b: np.ndarray, p: float) -> np.ndarray:
    if p != 2:
        return cdist(a, b, "minkowski", p=p) / a.shape[1] ** (1 / p)
    a, b = a - a.mean(axis=0), b - a.mean(axis=0)
    return np.sqrt(
        ((a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T).clip(0) / a.shape[1]
    )


def _farthest(n: int, among: np.ndarray, gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each in turn is the furthest from all before it."""
    chosen = []
    for _ in range(n):
        if np.isfinite(gaps).any():
            farthest = gaps.argmax()
        else:  # There is no run yet, so measure from a random candidate.
            farthest = among[rng.integers(len(among))].argmax()
        chosen.append(int(farthest))
        gaps = np.minimum(gaps, among[chosen[-1]])
        gaps[chosen] = -1
    return np.array(chosen)


def _exchange(
    n: int,
    pair_costs: np.ndarray,
    single_costs: np.ndarray,
    rng: np.random.Generator,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """Lower the sum of the chosen candidates' costs, alone and in pairs, one run at a time."""
    chosen = rng.permutation(len(single_costs))[:n] if start is None else start
    for _ in range(_SWEEPS):
        before = chosen.copy()
        for i in range(n):
            others = np.delete(chosen, i)
            costs = single_costs + pair_costs[others].sum(axis=0)
            costs[others] = np.inf
            chosen[i] = costs.argmin()
        if (chosen == before).all():
            break
    return chosen


def _cover(
    n: int, to_target: np.ndarray, served: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Start at the worst-served members, then move each run to the middle of those it serves."""
    chosen: list[int] = []
    gaps = np.minimum(served, 1e9 + to_target[rng.integers(len(to_target))])
    for _ in range(n):
        nearest = to_target[:, gaps.argmax()].copy()
        nearest[chosen] = np.inf
        chosen.append(int(nearest.argmin()))
        gaps = np.minimum(gaps, to_target[chosen[-1]])
    for _ in range(_SWEEPS):
        owners = np.vstack([to_target[chosen], served]).argmin(axis=0)
        for i in np.unique(owners[owners < n]):
            radii = to_target[:, owners == i].max(axis=1)
            radii[chosen[:i] + chosen[i + 1 :]] = np.inf
            chosen[i] = int(radii.argmin())
    return np.array(chosen)


def _lattice(
    n: int,
    candidates: np.ndarray,
    target: np.ndarray,
    to_earlier: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The candidates nearest to a Korobov lattice in the ranks of the target's main components."""
    centre = target.mean(axis=0)
    _, singular_values, axes = np.linalg.svd(target - centre, full_matrices=False)
    weights = singular_values[:_LATTICE_DIMENSIONS] / (singular_values[0] or 1.0)
    axes = axes[:_LATTICE_DIMENSIONS]
    scores = zip(axes @ (candidates - centre).T, np.sort(axes @ (target - centre).T))
    ranks = np.column_stack(
        [np.interp(score, known, (rankdata(known) - 0.5) / len(known)) for score, known in scores]
    )

    def points(generator: int) -> np.ndarray:
        return np.outer(np.arange(n), [pow(int(generator), j, n) for j in range(len(axes))]) % n

    def gap(generator: int) -> float:
        offsets = points(generator)[1:]
        return float(
            ((np.minimum(offsets, n - offsets) * weights) ** 2).sum(axis=1).min(initial=np.inf)
        )

    generators = [a for a in rng.permutation(n)[:_GENERATORS] if np.gcd(a, n) == 1] or [1]
    best = max(generators, key=gap)
    shift = rng.integers(n, size=len(axes))
    lattice = ((points(best) + shift) % n + 0.5) / n
    already_run = to_earlier.min(axis=1, initial=np.inf) < 1e-6
    costs = cdist(lattice * weights, ranks * weights, "sqeuclidean")
    costs[:, already_run] += 1
    return linear_sum_assignment(costs)[1]
