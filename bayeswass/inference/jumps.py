"""Metropolis jumps that carry draws between modes, which NUTS crosses only rarely.

Each draw takes a few independence Metropolis-Hastings steps. The proposal is a mixture of t
distributions laid over the draws and over any other modes that an optimiser found. Such a step
leaves the posterior unchanged, so it can only bring the modes' shares closer to the true ones.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_t

from ..support.threads import blocks, parallel
from . import compat

_LEAST_DRAWS, _MOST_DIMENSIONS = 200, 12
_COMPONENTS, _DF = 40, 4
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 12
_STRAY = 1.5  # A mode this far from every draw, in the sampler's units, was never visited.


def mix(
    density: Callable[[np.ndarray], float],
    x: np.ndarray,
    lp: np.ndarray,
    modes: np.ndarray,
    rng: np.random.Generator,
    *,
    threads: bool,
) -> np.ndarray:
    """If the chains mixed slowly, move x (chains, draws, dimensions) and its log density in place.

    Returns which draws moved.
    """
    points, heights, moved = x.reshape(-1, x.shape[2]), lp.reshape(-1), np.zeros(lp.size, bool)
    strays = [mode for mode in modes if np.linalg.norm(points - mode, axis=1).min() > _STRAY]
    if lp.size < _LEAST_DRAWS or x.shape[2] > _MOST_DIMENSIONS or (not strays and _mixed(x)):
        return moved.reshape(lp.shape)
    scale = points.std(axis=0) + 1e-3
    components = _proposal(points / scale, [mode / scale for mode in strays], scale, rng)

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
        if take.mean() < 0.02 or (
            done >= (_MOST_ROUNDS if strays else _LEAST_ROUNDS) and _mixed(x)
        ):
            break
    return moved.reshape(lp.shape)


def _mixed(x: np.ndarray) -> bool:
    ess, r_hat = compat.convergence(x)
    count = x.shape[0] * x.shape[1]
    return bool(ess.min() > count / 4 and r_hat.max() < 1 + min(20 / count, 0.008))


def _proposal(
    points: np.ndarray, strays: list[np.ndarray], scale: np.ndarray, rng: np.random.Generator
) -> list:
    """Equally likely components: the whole sample, neighbourhoods within it, and stray modes."""
    unit = np.eye(points.shape[1])

    def over(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return group.mean(axis=0), np.cov(group.T) + 1e-4 * unit

    near, curvature = max(len(points) // 16, 40), np.diag(scale.clip(0.01, 100) ** -2)
    shapes = [over(points)] * (_COMPONENTS // 8)
    for centre in rng.choice(points, _COMPONENTS):
        shapes.append(over(points[np.argsort(np.linalg.norm(points - centre, axis=1))[:near]]))
    shapes += [(mode, curvature) for mode in strays for _ in range(_COMPONENTS // len(strays))]
    return [multivariate_t(mean, shape, df=_DF) for mean, shape in shapes]
