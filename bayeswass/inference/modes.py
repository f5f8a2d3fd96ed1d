"""The modes of a log density, and its shape there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..support.messages import Message, Option

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]

_TYPICAL_STEPS = 25
_MOST_STEPS = 500
_RIVAL = 8.0  # In log density, and one more for each dimension: a low mode may be a wide one.


def value_of(density: Density) -> Callable[[np.ndarray], float]:
    """The log density alone. A density offers the method ``value`` if that is quicker."""
    return getattr(density, "value", lambda x: density(x)[0])


class Mode(NamedTuple):
    value: float
    vector: np.ndarray
    converged: bool


def rivals(modes: list[Mode]) -> list[Mode]:
    """The best mode, and then those that could hold a share of the mass."""
    modes = sorted(modes, key=lambda mode: -mode.value)
    if not np.isfinite(modes[0].value):
        raise ValueError(
            Message(
                "The likelihood could not be computed at any start. Check that the priors allow "
                "sensible values, or try {remedy}.",
                remedy=Option("noise", "estimate"),
            )
        )
    return [mode for mode in modes if mode.value > modes[0].value - _RIVAL - len(mode.vector)]


def climb(
    density: Density,
    start: np.ndarray,
    bounds: np.ndarray,
    scale: float,
    advance: Callable[[float], None] = lambda share: None,
    *,
    roughly: bool = False,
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
    if roughly:
        options |= {"ftol": 1e-5, "gtol": 0.02 / scale}
    with np.errstate(invalid="ignore"):
        result = minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    advance(left)
    # A failed line search means that rounding error hides any further gain.
    return best._replace(converged=result.status != 1)


def laplace(density: Density, mode: np.ndarray, *, widest: float) -> np.ndarray:
    """A square root of the inverse curvature at the mode, no wider than ``widest`` anywhere."""
    root = np.eye(len(mode))
    for step in (1e-3, 0.5):  # The second pass measures over the width that the first found.
        with np.errstate(all="ignore"):
            slopes = [density(mode - step * a)[1] - density(mode + step * a)[1] for a in root.T]
        inverse = np.linalg.inv(root)
        curvature = np.nan_to_num(inverse.T @ np.array(slopes) / (2 * step), posinf=0, neginf=0)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        root = vectors / np.sqrt(np.maximum(np.abs(values), widest**-2))
    return root
