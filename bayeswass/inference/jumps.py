"""Independence Metropolis-Hastings steps, which need no gradient and leave the density unchanged.

They help chains that mix slowly, as they do along a curved ridge: `mix` lays a mixture of t
distributions over the draws. And where the density is close to a standard normal, `chains` of such
steps alone do the work of NUTS for a fraction of the cost.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t

from ..support.threads import blocks, parallel
from . import compat

_PROBES, _BURNT, _WIDE = 120, 10, 0.12
_LEAST_DRAWS = 200
_COMPONENTS, _DF = 40, 4
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 12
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
    """Move x (chains, draws, dimensions) and its log density in place; say which draws moved."""
    points, heights, moved = x.reshape(-1, x.shape[2]), lp.reshape(-1), np.zeros(lp.size, bool)
    if not can_mix(lp.size, x.shape[2]):
        return moved.reshape(lp.shape)
    scale = points.std(axis=0) + 1e-3
    components = _proposal(points / scale, rng)

    def log_proposal(at: np.ndarray) -> np.ndarray:
        return logsumexp([component.logpdf(at / scale) for component in components], axis=0)

    current = log_proposal(points)
    for done in range(1, _MOST_ROUNDS + 1):
        offers, which = np.empty_like(points), rng.integers(len(components), size=len(points))
        for j, component in enumerate(components):
            offers[which == j] = component.rvs((which == j).sum(), rng).reshape(-1, x.shape[2])
        offers *= scale
        offered = _heights(density, offers, threads=threads)
        proposed = log_proposal(offers)
        take = -rng.exponential(size=len(points)) < (offered - proposed) - (heights - current)
        points[take], heights[take], current[take] = offers[take], offered[take], proposed[take]
        moved |= take
        if take.mean() < _WORTHWHILE or (done >= _LEAST_ROUNDS and mixed(x)):
            break
    return moved.reshape(lp.shape)


def mixed(x: np.ndarray) -> bool:
    ess, r_hat = compat.convergence(x)
    count = x.shape[0] * x.shape[1]
    return bool(ess.min() > count / 4 and r_hat.max() < 1 + min(20 / count, 0.008))


def _proposal(points: np.ndarray, rng: np.random.Generator) -> list:
    """Equally likely components: the whole sample, and neighbourhoods within it."""
    unit = np.eye(points.shape[1])

    def over(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return group.mean(axis=0), np.cov(group.T) + 1e-4 * unit

    near = max(len(points) // 16, 40, len(unit) ** 2)
    shapes = [over(points)] * (_COMPONENTS // 8)
    for centre in rng.choice(points, _COMPONENTS):
        shapes.append(over(points[np.argsort(np.linalg.norm(points - centre, axis=1))[:near]]))
    return [multivariate_t(mean, shape, df=_DF) for mean, shape in shapes]
