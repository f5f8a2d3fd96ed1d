"""Finding the mode of a `Target` from several starts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .._runtime import parallel, progress
from .target import Target

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]

_SCOUTING_RUNS = 600  # With more than twice as many, the starts are tried on this many runs.
_TYPICAL_STEPS = 25
_MOST_STEPS = 500
_RIVAL = 5.0  # In log density.


class Mode(NamedTuple):
    value: float
    vector: np.ndarray
    converged: bool


def maximise(
    target: Target, starts: int | None, theta: np.ndarray | None = None, show: bool = False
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
        with progress(label, len(vectors), show) as advance:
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


def rivals(modes: list[Mode]) -> list[Mode]:
    """The best mode, and then those that come close to it."""
    modes = sorted(modes, key=lambda mode: -mode.value)
    if not np.isfinite(modes[0].value):
        raise ValueError(
            "The likelihood could not be computed at any start. Check that the priors allow "
            'sensible values, or try noise="estimate".'
        )
    return [mode for mode in modes if mode.value > modes[0].value - _RIVAL]


def climb(
    density: Density,
    start: np.ndarray,
    bounds: np.ndarray,
    scale: float,
    advance: Callable[[float], None] = lambda share: None,
) -> Mode:
    """L-BFGS-B on the density over ``scale``, which keeps its first step from leaping."""
    best, left = Mode(-np.inf, start, False), 1.0

    def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, left
        value, gradient = density(vector)
        advance(left * 2 / _TYPICAL_STEPS)
        left *= 1 - 2 / _TYPICAL_STEPS
        if not np.isfinite(value):  # A finite wall lets the line search step back.
            return 10 - best.value / scale, np.zeros(len(vector))
        if value > best.value:
            best = Mode(value, vector.copy(), True)
        return -value / scale, -gradient / scale

    options = {"ftol": 1e-11, "gtol": 1e-5 / scale, "maxiter": _MOST_STEPS, "maxls": 12}
    with np.errstate(invalid="ignore"):
        result = minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    advance(left)
    # A failed line search means that rounding error hides any further gain.
    return best._replace(converged=result.status != 1)


def _starts(target: Target, count: int, theta: np.ndarray | None) -> list[np.ndarray]:
    """From smooth to rough. They are the same every time, so a fit needs no seed."""
    rng, reach = np.random.default_rng(0), target.problem.reach
    vectors = []
    for i in range(count if theta is None else min(count, 3)):
        level = (-1.0, 1.5, -3.0, 0.0, 3.0)[i % 5] + 1.5 * (i > 1) * rng.normal(size=len(reach))
        log_theta = level - np.log(reach * len(reach) / 2) if theta is None else np.log(theta)
        vectors.append(target.start(log_theta, (-3.0, -1.0, -8.0)[i % 3]))
    return vectors


def _bounds(target: Target, theta: np.ndarray | None) -> np.ndarray:
    """Limits where the likelihood is flat to rounding error; priors need none but for overflow."""
    d = len(target.problem.reach)
    centre = target.start(-np.log(target.problem.reach), 0.0)
    bounds = centre[:, None] + np.array([-60.0, 60.0])
    if target.other is not None:
        bounds[target.built_in.sum() :] = -np.inf, np.inf
    if target.goal == "mle":
        bounds[:d] = centre[:d, None] + [-25, 18] if theta is None else np.log(theta)[:, None]
        bounds[d] = 0 if target.reference else centre[d] + np.array([-35, 25])
        bounds[d + 1 :] = -30, 15
    return bounds
