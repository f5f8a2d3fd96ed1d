"""Designs of distributions: many starts of the joint ascent, finished by Algorithm 1."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..distributions.distances import as_distributions, wasserstein_matrix
from ..distributions.distribution import Distribution, from_polyline, vertices
from ..spaces.parts import BINS, DistributionSpace, histograms
from ..spaces.pool import Pool
from ..support import checks
from ..support.progress import progress
from ..support.threads import parallel, spawn
from . import ascent
from .columns import EXPONENT, selected
from .descent import descend
from .goal import Goal
from .units import check_inside, check_size, listed, on_unit, run_count

SELECTED = ("energy", "lattice")
CRITERIA = ("maximin", "minimax", "phi_p", *SELECTED)

_LADDER = (BINS // 4, BINS // 2, BINS)
_FINALISTS = 2
_SOFTNESS = 80.0  # Unfinished designs are ranked at this exponent, which is steadier than a min.


def distributions(
    distribution_space: DistributionSpace | Pool,
    n: int,
    criterion: str = "maximin",
    p: float = 2,
    *,
    pool: Iterable[Distribution] | None = None,
    exponent: float = EXPONENT,
    starts: int | None = None,
    seed: checks.Seed = None,
    progressbar: bool = True,
) -> list[Distribution]:
    """Choose ``n`` distributions that fill a space under the distance W_p.

    Parameters
    ----------
    distribution_space : DistributionSpace or Pool
    n : int
        From 2 to 2,000.
    criterion : {"maximin", "minimax", "phi_p", "energy", "lattice"}
        "maximin" makes the smallest distance between two runs large. "phi_p" makes the sum of
        ``distance ** -exponent`` over all pairs small. "minimax" makes the largest distance from
        a member of ``pool`` to its nearest run small. "energy" makes the runs as like ``pool`` as
        a sample can be, in energy distance. "lattice" lays a lattice over its main components.
    pool : list of Distribution, optional
        For the last three, the shapes that you will predict at. By default, the space's samples.
    starts : int, optional
        The number of independent searches. By default from 2 to 16, fewer for a larger design.

    Returns
    -------
    list of Distribution
        Histograms with 40 equal bins, or barycentres of a `Pool`, in order of their means.
    """
    if not isinstance(space := distribution_space, DistributionSpace | Pool):
        raise TypeError(
            f"The space must be a DistributionSpace or a Pool, not a {type(space).__name__}. For a "
            "Space of several inputs, use lh_type."
        )
    n, rng = run_count(n), np.random.default_rng(seed)
    return plan(space, n, criterion, p, pool, rng, exponent=exponent)(progressbar, starts)


def plan(
    space: DistributionSpace | Pool,
    n: int,
    criterion: str,
    p: float,
    pool: Iterable[Distribution] | None,
    rng: np.random.Generator,
    earlier: Sequence[Distribution] = (),
    exponent: float = EXPONENT,
) -> Callable[[bool, int | None], list[Distribution]]:
    """Check the options for ``n`` runs that join the ``earlier`` ones, and give the search."""
    checks.choice(criterion, "criterion", CRITERIA)
    p, exponent = checks.order(p, "p"), checks.order(exponent, "exponent")
    if pool is not None and criterion in ("maximin", "phi_p"):
        raise ValueError("Only criterion='minimax', 'energy' or 'lattice' covers a pool; pass one.")
    if isinstance(space, DistributionSpace) and space.tau < 1 + 1e-9:
        raise ValueError(
            "tau = 1 leaves only the uniform distribution, so two runs cannot differ. Raise tau."
        )
    if isinstance(space, DistributionSpace) and criterion not in SELECTED:
        goal = _goal(space, n, criterion, p, pool, rng, earlier, exponent)
        return lambda show, starts: _search(space, n, goal, rng, show, starts)
    target = None if pool is None else listed(space, pool, "pool")
    if target is not None:
        check_size(n, checks.count(len(target), "The size of the pool"))
        check_inside(space, target, "pool")
    power = np.inf if criterion == "maximin" else exponent
    return lambda show, starts: selected(space, n, criterion, p, target, earlier, rng, power)


def _goal(
    space: DistributionSpace,
    n: int,
    criterion: str,
    p: float,
    pool: Iterable[Distribution] | None,
    rng: np.random.Generator,
    earlier: Sequence[Distribution],
    exponent: float,
) -> Goal:
    fixed = [_thinned(on_unit(space, mu)) for mu in earlier]
    if criterion != "minimax":
        size = exponent if criterion == "phi_p" else np.inf
        return Goal(float(space.tau), p, -size, fixed, np.empty(0))
    total = n + len(fixed)
    pool = as_distributions(
        space.sample(max(2000, 4 * total), rng) if pool is None else pool, "pool"
    )
    check_size(total, len(pool))
    check_inside(space, pool, "pool")
    members = [_thinned(on_unit(space, mu)) for mu in dict.fromkeys(pool)]
    served = wasserstein_matrix(fixed, members, p).min(axis=0, initial=np.inf)
    if np.count_nonzero(served > 1e-9) < n:
        raise ValueError(
            f"The pool has {np.count_nonzero(served > 1e-9)} different distributions left to "
            f"cover, fewer than the {n} runs. Give a larger pool, or ask for fewer runs."
        )
    return Goal(float(space.tau), p, np.inf, members, served)


def _thinned(mu: Distribution, most: int = 200) -> Distribution:
    """A search should not slow down because a distribution came from a million samples."""
    if len(vertices(mu)[0]) <= most:
        return mu
    levels = np.linspace(0, 1, most // 2)
    return from_polyline(levels, mu.ppf(levels.clip(0.25 / most, 1 - 0.25 / most)))


def _search(
    space: DistributionSpace,
    n: int,
    goal: Goal,
    rng: np.random.Generator,
    progressbar: bool,
    starts: int | None = None,
) -> list[Distribution]:
    """Explore from many starts, then finish the best, with and without the coarser bins."""
    slow = goal.covers or goal.p not in (1, 2)
    size = max(n, 40) if goal.covers else n + len(goal.fixed)
    default = int(np.clip((160 if slow else 320) // size, 2, 16))
    starts = default if starts is None else checks.count(starts, "starts")
    hops, finalists = 6 if goal.covers else 30, 1 if slow else min(starts, _FINALISTS)
    fixed = ascent.as_stairs(goal.fixed, goal.tau, 20 if goal.covers else 64)
    # The ascent measures distances between the G, and its powers must not underflow.
    rough = goal._replace(p=min(goal.p, 32.0), served=goal.served / (1 - 1 / goal.tau))

    def finish(task: tuple[np.ndarray, tuple[int, ...]]) -> tuple[float, np.ndarray]:
        stairs, ladder = task
        masses = ascent.as_masses(stairs, goal.tau, ladder[0])
        for _ in ladder[:-1]:
            descend(masses, goal, goal.exponents(30, 60, 2))
            masses = masses.repeat(2, axis=1) / 2
        loss = descend(masses, goal, goal.exponents(40, *((200, 4) if goal.covers else (3000, 10))))
        advance(hops)
        return loss, masses

    total = hops * (starts + finalists + 1)
    with progress("Choosing distributions", total, progressbar) as advance:
        found = parallel(lambda r: _explore(n, fixed, rough, hops, r, advance), spawn(rng, starts))
        found.sort(key=lambda result: result[0])
        tasks = [(found[0][1], _LADDER), *((stairs, (BINS,)) for _, stairs in found[:finalists])]
        _, masses = min(parallel(finish, tasks), key=lambda result: result[0])
    return sorted(histograms(space, masses), key=Distribution.mean)


def _explore(
    n: int,
    fixed: np.ndarray,
    goal: Goal,
    hops: int,
    rng: np.random.Generator,
    advance: Callable[[], None],
) -> tuple[float, np.ndarray]:
    """Basin hopping: move a run from where it is least needed to a hole, and ascend again."""
    if goal.covers:
        candidates, far = fixed, goal.served
    else:
        candidates = ascent.random_stairs(max(1000, 5 * n), 6, rng)
        far = ascent.gaps(fixed, candidates, goal.p).min(axis=0, initial=np.inf)
    runs = np.empty((n, *candidates.shape[1:]))
    for run in runs:
        run[:] = candidates[np.argmax(np.minimum(far, 1e6) * rng.uniform(0.8, 1, len(far)))]
        far = np.minimum(far, ascent.gaps(run[None], candidates, goal.p)[0])
    first, last = (4, 60) if goal.covers else (12, 200)
    distances = ascent.ascend(runs, fixed, goal, goal.exponents(first, last, 8))
    least = goal.loss(distances, _SOFTNESS)
    for _ in range(hops):
        trial = runs.copy()
        for i in _spare(distances, goal, rng)[: 1 + n // 100]:
            if goal.covers:
                far = goal.uncovered(distances) * rng.uniform(0.8, 1, len(fixed))
                trial[i] = candidates[far.argmax()]
            else:
                some = candidates[rng.integers(len(candidates), size=60)]
                near = np.vstack([ascent.gaps(rows, some, goal.p) for rows in (trial, fixed)])
                trial[i] = some[near.min(axis=0).argmax()]
        moved = ascent.ascend(trial, fixed, goal, goal.exponents(first, last, 4))
        if (loss := goal.loss(moved, _SOFTNESS)) < least:
            runs, distances, least = trial, moved, loss
        advance()
    return least, runs


def _spare(distances: np.ndarray, goal: Goal, rng: np.random.Generator) -> np.ndarray:
    """The runs in random order, favouring the crowded ones, or those with little to cover."""
    if goal.covers:
        weights = 1 / (1 + np.bincount(distances.argmin(axis=0), minlength=len(distances)))
    else:
        weights = (((distances.min() + 1e-9) / (distances + 1e-9)) ** 40).sum(axis=1)
    return np.argsort(-weights / rng.exponential(size=len(weights)), kind="stable")
