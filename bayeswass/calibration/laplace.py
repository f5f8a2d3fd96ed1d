"""Field observations that are counts, shares, or yes or no.

Their errors are not normal, but the surrogate's error on the latent scale is. It is integrated out
by Laplace's method: at its mode each observation becomes a normal *working response*, as in
iteratively reweighted least squares.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MOST_STEPS, _TOLERANCE = 50, 1e-7
_STEP = 1e-3  # For derivatives, in scales of the latent response.


class WorkingResponses(NamedTuple):
    y: np.ndarray
    variances: np.ndarray  # To be added to the covariance's diagonal.
    log_correction: float  # From their normal log density to the observations'.


def working_responses(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    at: np.ndarray,
    scales: np.ndarray,
    y: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> WorkingResponses:
    """The entries ``at`` have this likelihood of their latent values; the rest of y is normal."""
    y, variances, f, h = y.copy(), np.zeros(len(y)), mean[at], _STEP * scales
    for _ in range(_MOST_STEPS):
        below, value, above = log_likelihood(f + h * np.array([[-1], [0], [1]]))
        score = (above - below) / (2 * h)
        # Where it is not concave, the floor also keeps a step within a few scales.
        information = np.maximum(
            (2 * value - above - below) / h**2, (np.abs(score) + 1e-6 / scales) / (4 * scales)
        )
        y[at], variances[at] = f + score / information, 1 / information
        try:
            weights = np.linalg.solve(covariance + np.diag(variances), y - mean)
        except np.linalg.LinAlgError:
            return WorkingResponses(y, variances, -np.inf)
        step = (mean + covariance @ weights)[at] - f
        if not (step**2 * information).max() > _TOLERANCE:
            break
        f = f + step.clip(-scales, scales)
    correction = value + (score**2 / information - np.log(information)) / 2
    return WorkingResponses(y, variances, float(correction.sum()))
