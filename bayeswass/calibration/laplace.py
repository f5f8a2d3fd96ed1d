"""Field observations that are counts, shares, or yes or no.

Their errors are not normal, but the surrogate's error on the latent scale is. It is integrated out
by Laplace's method: at its mode each observation becomes a normal *working response*, as in
iteratively reweighted least squares.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .factor_normal import FactorNormal, Moments

_MOST_STEPS, _TOLERANCE = 50, 1e-6
_STEP = 1e-3  # For derivatives, in scales of the latent response.


class WorkingResponses(NamedTuple):
    normal: FactorNormal
    y: np.ndarray
    log_correction: float  # From their normal log density to the observations'.


def working_responses(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    columns: list[int],
    scales: np.ndarray,
    y: np.ndarray,
    moments: Moments,
) -> WorkingResponses:
    """These columns have this likelihood of their latent values; the rest of y is normal."""
    y, f, h = y.copy(), moments.mean[:, columns], _STEP * scales
    present = np.isfinite(moments.variances[:, columns])
    for _ in range(_MOST_STEPS):
        below, value, above = log_likelihood(np.array([f - h, f, f + h]))
        score = (above - below) / (2 * h)
        # Where it is not concave, the floor also keeps a step within a few scales.
        information = np.maximum(
            (2 * value - above - below) / h**2, (np.abs(score) + 1e-6 / scales) / (4 * scales)
        )
        y[:, columns], variances = f + score / information, moments.variances.copy()
        variances[:, columns] += 1 / information
        normal = FactorNormal(moments._replace(variances=variances))
        try:
            step = (score - normal.solve(y - moments.mean)[:, columns]) / information * present
        except np.linalg.LinAlgError:
            return WorkingResponses(normal, y, -np.inf)
        if not (step**2 * information).max() > _TOLERANCE:
            break
        f = f + step.clip(-scales, scales)
    correction = value + (score**2 / information - np.log(information)) / 2
    return WorkingResponses(normal, y, float(correction[present].sum()))
