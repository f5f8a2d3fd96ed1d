"""Metropolis jumps that help chains which mix slowly, as they do along a curved ridge.

Each draw takes a few independence Metropolis-Hastings steps. The proposal is a mixture of t
distributions laid over the draws. Such a step leaves the density unchanged.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_t

from ..support.threads import blocks, parallel
from . import compat

_LEAST_DRAWS = 200
_COMPONENTS, _DF = 40, 4
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 12
_WORTHWHILE = 0.05  # The share of jumps that must be accepted for another round.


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
    if lp.size < max(_LEAST_DRAWS, 2 * x.shape[2] ** 2):  # Too few to shape a proposal.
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
        parts = [offers[rows] for rows in blocks(len(offers), 64)]
        offered = np.concatenate(parallel(lambda part: [*map(density, part)], parts, worth=threads))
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
