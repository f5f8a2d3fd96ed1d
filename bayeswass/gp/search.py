"""Finding the mode of a `Target` from several starts."""

import numpy as np

from ..inference.modes import Mode, climb, rivals
from ..support.progress import progress
from ..support.threads import parallel
from .target import Target

_SCOUTING_RUNS = 600  # With more than twice as many, the starts are tried on this many runs.


def maximise(
    target: Target,
    starts: int | None = None,
    *,
    theta: np.ndarray | None = None,
    show: bool = False,
) -> list[Mode]:
    """The `rivals` among several climbs; a given ``theta`` is held fixed."""
    n = len(target.problem.y)
    vectors = _starts(target, starts or (10 if n <= 100 else 4), theta)
    bounds = _bounds(target, theta)
    if (bounds[:, 0] == bounds[:, 1]).all():
        return [Mode(target(vectors[0])[0], vectors[0], True)]
    scout = target
    if n > 2 * _SCOUTING_RUNS:
        scout = Target(target.problem.at_most(_SCOUTING_RUNS), target.goal)

    def best(target: Target, vectors: list[np.ndarray], label: str) -> list[Mode]:
        runs = len(target.problem.y)
        with progress(label, len(vectors), show=show) as advance:
            modes = parallel(
                lambda vector: climb(target, vector, bounds, runs, advance),
                vectors,
                worth=runs > 100,
                size=runs,
            )
        return rivals(modes)

    modes = best(scout, vectors, "Optimising")
    if scout is not target:
        modes = best(target, [modes[0].vector], f"Optimising on all {n:,} runs")
    return modes


def _starts(target: Target, count: int, theta: np.ndarray | None) -> list[np.ndarray]:
    """From smooth to rough. They are the same every time, so a fit needs no seed."""
    rng, reach = np.random.default_rng(0), target.problem.geometry.reach
    vectors = []
    for i in range(count if theta is None else min(count, 3)):
        level = (-1.0, 1.5, -3.0, 0.0, 3.0)[i % 5] + 1.5 * (i > 1) * rng.normal(size=len(reach))
        log_theta = level - np.log(reach * len(reach) / 2) if theta is None else np.log(theta)
        vectors.append(target.start(log_theta, (-3.0, -1.0, -8.0)[i % 3]))
    return vectors


def _bounds(target: Target, theta: np.ndarray | None) -> np.ndarray:
    """Limits where the likelihood is flat to rounding error; priors need none but for overflow."""
    d = len(target.problem.geometry.reach)
    centre = target.start(-np.log(target.problem.geometry.reach), 0.0)
    bounds = centre[:, None] + np.array([-60.0, 60.0])
    if target.other is not None:
        bounds[target.built_in.sum() :] = -np.inf, np.inf
    if target.goal == "mle":
        bounds[:d] = centre[:d, None] + [-25, 18] if theta is None else np.log(theta)[:, None]
        bounds[d] = 0 if target.reference else centre[d] + np.array([-35, 25])
        bounds[d + 1 :] = -30, 15
    return bounds
