"""Finding the mode of a `Target` from several starts."""

import numpy as np

from ..inference.modes import Mode, climb, rivals
from ..support.progress import progress
from ..support.threads import blas_threads, parallel
from .latent import Problem
from .log_density import Hyperparameters, Target
from .screening import MOST_ACTIVE, screen

_MANY_INPUTS, _AMPLE_RUNS = 8, 20  # So many inputs are screened, short of so many runs for each.
_SCREENING_RUNS, _ROUGH_RUNS = 200, 300
_SCOUTING_RUNS = 600  # With more than twice as many, the starts are tried on this many runs.


def maximise(
    target: Target,
    starts: int | None = None,
    *,
    theta: np.ndarray | None = None,
    show: bool = False,
    thorough: bool = True,
) -> list[Mode]:
    """The `rivals` among several climbs; a given ``theta`` is held fixed."""
    n = len(target.problem.y)
    vectors = _starts(target, starts or (10 if n <= 100 else 4), theta)
    bounds = target.bounds()
    if theta is not None:
        bounds[: len(theta)] = np.log(theta)[:, None]
    if (bounds[:, 0] == bounds[:, 1]).all():
        return [Mode(target(vectors[0])[0], vectors[0], True)]
    inputs = len(target.problem.geometry.inputs)
    if (
        theta is None
        and inputs >= (_MANY_INPUTS if thorough else 2 * _MANY_INPUTS)
        and n < _AMPLE_RUNS * inputs
    ):
        with blas_threads(1), progress("Screening inputs", MOST_ACTIVE, show=show) as advance:
            vectors.append(
                target.start(screen(target.problem.at_most(_SCREENING_RUNS), advance), -5.0)
            )
    scout = target
    scouted = _SCOUTING_RUNS // 2 if target.goal == "nuts" else _SCOUTING_RUNS
    if n > 2 * scouted:
        scout = Target(target.problem.at_most(scouted), target.goal)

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


def rough_mode(problem: Problem, starts: int = 2) -> Hyperparameters:
    """A cheap estimate: the mode with the coefficients integrated out, on a subset of the runs."""
    target = Target(problem.at_most(_ROUGH_RUNS), "nuts")
    return target.hyperparameters(maximise(target, starts, thorough=False)[0].vector[None])


def _starts(target: Target, count: int, theta: np.ndarray | None) -> list[np.ndarray]:
    """From smooth to rough. They are the same every time, so a fit needs no seed."""
    rng, reach = np.random.default_rng(0), target.problem.geometry.mean_squared
    vectors = []
    for i in range(count if theta is None else min(count, 3)):
        level = (-1.0, 1.5, -3.0, 0.0, 3.0)[i % 5] + 1.5 * (i > 1) * rng.normal(size=len(reach))
        log_theta = level - np.log(reach * len(reach) / 2) if theta is None else np.log(theta)
        vectors.append(target.start(log_theta, (-3.0, -1.0, -8.0)[i % 3]))
    return vectors
