"""Inflating the predictive variance where leave-one-out shows it to be too small."""

import numpy as np
from scipy.optimize import brentq

from ..gp.conditional import ConditionalGP
from ..gp.optimisation import rough_mode
from ..likelihoods.base import Likelihood

_LEAST_RUNS, _MOST_RUNS = 50, 1000  # On which it is judged.
_MOST_INFLATION = 4.0


def inflated(likelihood: Likelihood) -> Likelihood:
    """With a factor on the surface's variance, if the leave-one-out errors clearly need one.

    A kernel that is somewhat wrong can predict well and still be too sure of itself. The factor
    gives the standardised errors a mean square of one, as in Bachoc (2013).
    """
    if len(likelihood.gp.y) < _LEAST_RUNS:
        return likelihood
    gp = likelihood.gp.at_most(_MOST_RUNS)
    conditional = ConditionalGP(gp, gp.prior_coefficients, rough_mode(gp, runs=_MOST_RUNS))
    (mean,), (variance,) = conditional.left_out()
    surface_variance = conditional.without_noise(variance)[0]

    def excess(factor: float) -> np.ndarray:
        return (gp.y - mean) ** 2 / (variance + (factor - 1) * surface_variance) - 1

    if not excess(1).mean() > 2 * excess(1).std() / np.sqrt(len(mean)):
        return likelihood
    factor = _MOST_INFLATION
    if excess(_MOST_INFLATION).mean() < 0:
        factor = brentq(lambda factor: excess(factor).mean(), 1, _MOST_INFLATION)
    return likelihood.with_variance_inflation(round(factor, 2))
