"""Noticing that the responses do not suit the model."""

import re

import numpy as np

from ..support import checks
from ..support.messages import listing
from ..support.threads import blas_threads
from .coefficients import identified
from .conditional import Process
from .latent import Problem
from .log_density import Target
from .observations import Rows
from .optimisation import maximise

_LEAST_JUDGED, _JUDGED_RUNS = 12, 1000
MOST_NEGATIVE, _LEAST_R2 = 0.25, 0.3
_RUNS = 150
_NOTABLE = 0.08  # Noise below this share of the response's sd is not worth a warning.
_EVIDENCE = 4.0  # The gain in log-likelihood that makes it plain.


def warn_if_coded(rows: Rows) -> bool:
    """Warn, and say so, if a few rows hold what looks like a code for a failed run."""
    y = rows.y
    for value in (y.min(), y.max()):
        rest = y[y != value]
        if len(rest) < max(6, len(y) / 2) or np.ptp(rest) == 0:
            continue
        if np.abs(rest - value).min() > _suspect_gap(value, rest) * np.ptp(rest):
            checks.warn(
                f"The response {rows.name!r} is {value:g} in row "
                f"{listing(rows.table.index[y == value])}, and "
                f"from {rest.min():.3g} to {rest.max():.3g} elsewhere. If that is a code for a "
                "failed run, drop the row: it spoils the whole fit."
            )
            return True
    return False


def _suspect_gap(value: float, rest: np.ndarray) -> float:
    """How far from the rest, in their range, this value must lie to be taken for a code."""
    digits = f"{abs(value):.12e}".partition("e")[0].replace(".", "").rstrip("0")
    counts = (rest == rest.round()).all()
    if re.fullmatch("9{3,}", digits) or (digits in ("1", "9", "99") and value < 0 < rest.min()):
        return 1.0 if counts else 0.25
    if len(digits) <= 2 or abs(value) in (2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31):
        return 10.0 if counts else 3.0
    return 1e4


def warn_if_noisy(process: Process) -> bool:
    """Warn if a nugget fits much better, or if plenty of runs still cannot predict one another.

    The second sign is needed because distributions differ in so many ways that a large theta can
    pass for a nugget. Both cost little, since they look at a subset of the runs.
    """
    problem = process.problem
    if not problem.rows.exact or problem.df < 8:
        return False
    part, scale = problem.at_most(_RUNS), problem.y.std()
    with blas_threads(1):
        mean, _ = Process(part, part.flat, process.thinned(1).hyper).left_out()
        error = 1.48 * np.median(np.abs(part.y - mean))  # An sd that ignores a few hard runs.
        if not error > _NOTABLE * max(scale, 1e-3 * problem.spread):
            return False
        plenty = part is problem and problem.df >= max(20, 10 * problem.geometry.size)
        if (plenty and error > scale * max(0.15, 10 / part.df)) or _needs_nugget(part):
            checks.warn(
                "The responses look noisy, or too rough for this kernel, but noise=None "
                'interpolates them. If they are noisy, pass noise="estimate" or the standard '
                "errors."
            )
            return True
    return False


def share_below_zero(mean: np.ndarray, sd: np.ndarray, y: np.ndarray) -> float:
    """Of the 95% intervals."""
    return float(np.mean(mean - 2 * sd < -1e-3 * y.std()))


def warn_if_poor(process: Process, *, transformed: bool) -> bool:
    """Warn if leave-one-out gives a positive response negative limits, or explains little."""
    problem = process.problem
    if len(problem.y) < _LEAST_JUDGED or problem.y.std() < 1e-6 * problem.spread:
        return False
    part, hyper = problem.at_most(_JUDGED_RUNS), process.thinned(4).hyper
    means, variances = Process(
        part, identified(process.coefs, part.u / part.spread), hyper
    ).left_out()
    mean, sd = means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    negative = share_below_zero(mean, sd, part.y)
    r2 = 1 - np.mean((part.y - mean) ** 2) / part.y.var()
    if not transformed and problem.rows.y.min() >= 0 and negative > MOST_NEGATIVE:
        checks.warn(
            f"The response is never negative, but {negative:.0%} of the leave-one-out intervals "
            'reach below zero. Pass transform="auto" or "sqrt", or let emulate choose the model.'
        )
        return True
    if r2 < _LEAST_R2:
        checks.warn(
            f"The fit predicts little better than the mean: its leave-one-out R² is {r2:.2f}. Add "
            "runs or replicates, look for a missing input, or let emulate choose the model."
        )
    return bool(r2 < _LEAST_R2)


def _needs_nugget(problem: Problem) -> bool:
    target = Target(problem.with_noise(), "mle")
    mode = maximise(target, 2)[0]
    if target.hyperparameters(mode.vector[None]).noise[0] < _NOTABLE * problem.y.std():
        return False
    return mode.value - maximise(Target(problem, "mle"), 3)[0].value > _EVIDENCE
