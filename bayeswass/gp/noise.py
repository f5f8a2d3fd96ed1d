"""Noticing that runs which are being interpolated are noisy."""

import copy

import numpy as np

from .. import _checks
from .._runtime import blas_threads
from .optimise import maximise
from .priors import FLAT
from .problem import Problem
from .process import Process
from .target import Target

_RUNS = 150
_NOTABLE = 0.05  # Noise below this share of the response's sd is not worth a warning.
_EVIDENCE = 4.0  # The gain in log-likelihood that makes it plain.


def warn_if_noisy(process: Process) -> None:
    """A likelihood-ratio test for a nugget, tried only if the fit predicts its own runs poorly."""
    problem = process.problem
    if problem.noise is not None or problem.df < 8:
        return
    notable = _NOTABLE * problem.y.std()
    with blas_threads(1):
        part = problem.at_most(_RUNS)
        mean, _ = Process(part, part.flat, process.thinned(1).hyper).left_out()
        if not np.sqrt(np.mean((part.y - mean) ** 2)) > notable > 0:
            return
        noisy = copy.copy(part)
        noisy.estimated, noisy.sizes = True, part.sizes | {"noise": 1}
        noisy.priors = part.priors | {"noise": FLAT}
        (without, _), (with_noise, sd) = _best(part), _best(noisy)
    if with_noise - without > _EVIDENCE and sd > notable:
        _checks.warn(
            f"The responses look noisy (sd about {sd:.2g}), but noise=None interpolates them. "
            'Pass noise="estimate", or the standard errors.'
        )


def _best(problem: Problem) -> tuple[float, float]:
    target = Target(problem, "mle")
    mode = maximise(target, 3)
    return mode.value, float(target.hyperparameters(mode.vector[None]).noise[0])
