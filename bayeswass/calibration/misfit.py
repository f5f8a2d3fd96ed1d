"""A posterior predictive check of a calibration (Gelman, Meng and Stern, 1996).

Its test quantities are the residuals' chi-squared, and each curve's or scalar's mean residual. An
estimated noise can hide a misfit from the first, but not from the second.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from .factor_normal import FactorNormal, Moments
from .forecast import predictives
from .latent_moments import Values
from .log_density import CalibrationDensity

_LEVELS = (np.arange(512) + 0.5) / 512


class Misfit(NamedTuple):
    residuals: np.ndarray  # Standardised: (observations, outputs), with NaN for any gap.
    p_values: np.ndarray  # Of each output's chi-squared.
    p_value: float  # Of them all, with Bonferroni's allowance for the test quantities.


def misfit(density: CalibrationDensity, draws: list[Values], cases: np.ndarray) -> Misfit:
    present = np.column_stack([output.present for output in density.outputs])
    has_family = np.array([output.family is not None for output in density.outputs])
    y = np.where(has_family, _normal_scores(density, draws, cases), density.y)
    shifts = np.zeros((len(density.groups), *y.shape))
    for shift, group in zip(shifts, density.groups):
        shift[:, group.columns] = [
            1 if has_family[j] else density.outputs[j].unit for j in group.columns
        ]

    def with_scores(moments: Moments, variance: float) -> Moments:
        """A family's normal scores are independent, and have a mean of zero."""
        return Moments(
            np.where(has_family, 0.0, moments.mean),
            np.where(has_family[:, None], 0.0, moments.loadings),
            moments.covariances,
            np.where(has_family & present, variance, moments.variances),
        )

    residuals, by_output, by_quantity = [], [], []
    for values, case in zip(draws, cases):
        plain = with_scores(density.moments(values, case, tempered=False)[0], 1.0)
        residuals.append((y - plain.mean) / np.sqrt(plain.marginal_variances()))
        by_output.append(chdtrc(present.sum(axis=0), _chi_squared_by_output(plain, y)))
        normal = FactorNormal(with_scores(density.moments(values, case)[0], density.design_effect))
        solved = normal.solve(y - plain.mean)
        biases = [(u * solved).sum() ** 2 / (u * normal.solve(u)).sum() for u in shifts]
        total = chdtrc(present.sum(), ((y - plain.mean) * solved).sum())
        by_quantity.append([total, *chdtrc(1, biases)])
    p_values = np.mean(by_quantity, axis=0)
    return Misfit(
        np.where(present, np.mean(residuals, axis=0), np.nan),
        np.mean(by_output, axis=0),
        float(min(len(p_values) * p_values.min(), 1)),
    )


def _chi_squared_by_output(moments: Moments, y: np.ndarray) -> np.ndarray:
    weights = moments.variances**-0.5
    loadings, residuals = moments.loadings * weights[..., None], ((y - moments.mean) * weights).T
    among = np.einsum("iak,ijk,jak->aij", loadings, moments.covariances, loadings) + np.eye(len(y))
    return (residuals * np.linalg.solve(among, residuals[..., None])[..., 0]).sum(axis=1)


def _normal_scores(
    density: CalibrationDensity, draws: list[Values], cases: np.ndarray
) -> np.ndarray:
    """Of a family's observations, by their mid-ranks in the predictive distribution."""
    scores = np.zeros(density.y.shape)
    if any(output.family for output in density.outputs):
        by_output = predictives(density, draws, cases, density.known, observed=True)
        for j, (output, predictive) in enumerate(zip(density.outputs, by_output)):
            if output.family:
                below = np.sign(output.y - predictive.quantiles(_LEVELS)).sum(axis=0)
                scores[:, j] = ndtri(0.5 + below / (2 * len(_LEVELS) + 2))
    return scores
