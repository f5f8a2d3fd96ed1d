"""Independence Metropolis-Hastings steps, which need no gradient and leave the density unchanged.

They help chains that mix slowly, as they do along a curved ridge: `mix` lays a mixture of t
distributions over the draws. And where the density is close to a standard normal, `chains` of such
steps alone do the work of NUTS for a fraction of the cost.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, multivariate_t

from ..support.threads import blocks, parallel
from . import compat

_PROBES, _BURNT, _WIDE = 120, 10, 0.12
_LEAST_DRAWS = 200
_DF, _CLUSTER_DF = 4, 10
_MOST_CLUSTERS, _EM_STEPS = 16, 8
_LEAST_MOVES, _MOST_ROUNDS = 1.6, 12  # The moves are those of an average draw.
_WORTHWHILE = 0.05  # The share of jumps that must be accepted for another round.


def acceptance(
    density: Callable[[np.ndarray], float], size: int, rng: np.random.Generator, *, threads: bool
) -> float:
    """The share of its offers that `chains` would accept."""
    offers, proposed = _offers(_PROBES, size, rng)
    weights = np.nan_to_num(softmax(_heights(density, offers, threads=threads) - proposed))
    return float(np.minimum.outer(weights, weights).sum() / _PROBES)


def chains(
    density: Callable[[np.ndarray], float],
    shape: tuple[int, int, int],
    steps: int,
    rng: np.random.Generator,
    advance: Callable[[float], None],
    *,
    threads: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of this shape, each ``steps`` after the last, and their log densities."""
    count, draws, size = shape
    offers, proposed = _offers(count * (draws + _BURNT) * steps, size, rng)
    heights = _heights(density, offers, threads=threads, advance=lambda done: advance(done / steps))
    weights, bars = heights - proposed, -rng.exponential(size=len(offers))
    kept = np.arange(len(offers)).reshape(count, -1)
    for chain in kept:
        for i in range(1, len(chain)):
            if not weights[chain[i]] > weights[chain[i - 1]] + bars[chain[i]]:
                chain[i] = chain[i - 1]
    kept = kept[:, steps - 1 :: steps][:, _BURNT:]
    return offers[kept], heights[kept]


def _offers(count: int, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal, but for a share with heavy tails; and their log densities."""
    wide = multivariate_t(np.zeros(size), 1.5, df=_DF)
    offers, which = rng.standard_normal((count, size)), rng.random(count) < _WIDE
    offers[which] = wide.rvs(which.sum(), rng).reshape(-1, size)
    normal = -((offers**2).sum(axis=1) + size * np.log(2 * np.pi)) / 2
    return offers, np.logaddexp(np.log1p(-_WIDE) + normal, np.log(_WIDE) + wide.logpdf(offers))


def _heights(
    density: Callable[[np.ndarray], float],
    offers: np.ndarray,
    *,
    threads: bool,
    advance: Callable[[float], None] = lambda done: None,
) -> np.ndarray:
    def some(rows: slice) -> list[float]:
        heights = [*map(density, offers[rows])]
        advance(len(heights))
        return heights

    return np.concatenate(parallel(some, blocks(len(offers), 16), worth=threads))


def can_mix(draws: int, size: int) -> bool:
    """Whether there are enough draws to shape a proposal in so many dimensions."""
    return draws >= max(_LEAST_DRAWS, 2 * size**2)


def mix(
    density: Callable[[np.ndarray], float],
    x: np.ndarray,
    lp: np.ndarray,
    rng: np.random.Generator,
    *,
    threads: bool,
) -> np.ndarray:
    """Move x (chains, draws, dimensions) and its log density in place; say which draws moved.

    The proposal is fitted to the draws that it moves, so it cannot mend a sample that NUTS has
    hardly begun to spread: that would stay too narrow, with good diagnostics. See `nuts._depth`.
    """
    points, heights, moved = x.reshape(-1, x.shape[2]), lp.reshape(-1), np.zeros(lp.size, bool)
    if not can_mix(lp.size, x.shape[2]):
        return moved.reshape(lp.shape)
    proposal = _Mixture(points, rng)
    current, moves = proposal(points), 0.0
    for _ in range(_MOST_ROUNDS):
        offers = proposal.draw(len(points), rng)
        offered, proposed = _heights(density, offers, threads=threads), proposal(offers)
        take = -rng.exponential(size=len(points)) < (offered - proposed) - (heights - current)
        points[take], heights[take], current[take] = offers[take], offered[take], proposed[take]
        moved |= take
        moves += take.mean()
        if take.mean() < _WORTHWHILE or (moves >= _LEAST_MOVES and mixed(x)):
            break
    return moved.reshape(lp.shape)


def mixed(x: np.ndarray) -> bool:
    ess, r_hat = compat.convergence(x)
    count = x.shape[0] * x.shape[1]
    return bool(ess.min() > count / 4 and r_hat.max() < 1 + min(20 / count, 0.008))


class _Mixture:
    """Of t distributions: clusters found by EM, and one with long tails over them all."""

    def __init__(self, points: np.ndarray, rng: np.random.Generator) -> None:
        count, size = points.shape
        self._scale = points.std(axis=0) + 1e-3
        points = points / self._scale
        centres = rng.choice(points, np.clip(count // (8 * size**2), 2, _MOST_CLUSTERS))
        shares = softmax(-((points - centres[:, None]) ** 2).sum(axis=2), axis=0)
        for _ in range(_EM_STEPS):
            shares = shares[shares.sum(axis=1) >= min(2 * size + 10, shares.sum(axis=1).max())]
            clusters = [_cluster(points, own) for own in shares]
            weights = shares.sum(axis=1) / shares.sum()
            logs = [multivariate_normal.logpdf(points, *own) for own in clusters]
            shares = softmax(np.log(weights)[:, None] + logs, axis=0)
        self._parts = [multivariate_t(*own, df=_CLUSTER_DF) for own in clusters]
        self._parts.append(multivariate_t(*_cluster(points, np.ones(count)), df=_DF))
        self._weights = np.append((1 - _WIDE) * weights, _WIDE)

    def __call__(self, at: np.ndarray) -> np.ndarray:
        """The log density, but for a constant."""
        logs = [part.logpdf(at / self._scale) for part in self._parts]
        return logsumexp(logs, axis=0, b=self._weights[:, None])

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        which = rng.choice(len(self._parts), count, p=self._weights)
        points = np.empty((count, len(self._scale)))
        for j in np.unique(which):
            drawn = self._parts[j].rvs((which == j).sum(), rng)
            points[which == j] = drawn.reshape(-1, len(self._scale))
        return points * self._scale


def _cluster(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and covariance."""
    mean, ridge = weights @ points / weights.sum(), 1e-4 * np.eye(points.shape[1])
    return mean, (weights * (points - mean).T) @ (points - mean) / weights.sum() + ridge
