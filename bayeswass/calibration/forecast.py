"""Predicting the real system from a calibration's draws."""

from collections.abc import Iterator

import numpy as np

from ..gp.predictive import Predictive, equal_mixture
from ..inputs.runs import Runs
from ..transforms.link import LatentNoise
from .factor_normal import Moments
from .field_errors import Discrepancy
from .latent_moments import Values
from .log_density import CalibrationDensity


def forecast(
    density: CalibrationDensity,
    draws: list[Values],
    cases: np.ndarray,
    runs: Runs,
    level: float,
    *,
    observed: bool,
) -> np.ndarray:
    """Shape (outputs, runs, 4): the mean, the sd and an interval."""
    by_output = predictives(density, draws, cases, runs, observed=observed)
    tables = np.array([predictive.table(level)[:, :4] for predictive in by_output])
    for table, output in zip(tables, density.outputs):
        if (link := output.ensemble.link) and not observed and not density.discrepancy:
            table[:, 2:] = table[:, 2:].clip(*link.support)
    return tables


def predictives(
    density: CalibrationDensity,
    draws: list[Values],
    cases: np.ndarray,
    runs: Runs,
    *,
    observed: bool,
) -> Iterator[Predictive]:
    """One for each output."""
    moments = _moments(density, draws, cases, runs)
    for output, (means, variances, simulator_noise, field_noise) in zip(density.outputs, moments):
        f, link = equal_mixture(means, variances), output.ensemble.link
        with_noise = f.plus(simulator_noise + field_noise)
        if link and output.as_draws:  # The moments are on the latent scale.
            noise = LatentNoise(simulator_noise, np.zeros(len(runs)))
            yield link.observation(f, with_noise, noise) if observed else link.surface(f, noise)
        else:
            yield with_noise if observed else f


def _moments(
    density: CalibrationDensity, draws: list[Values], cases: np.ndarray, runs: Runs
) -> np.ndarray:
    """Shape (outputs, 4, draws, runs): means, variances, the simulator's noise and the field's."""
    m = len(density.known) if density.discrepancy else 0
    both = density.known.take(slice(m)).join(runs)
    by_case = {case: density.moments_at(both, case) for case in set(cases)}
    among, results = density.distances(both), []
    for values, case in zip(draws, cases):
        inputs = {name: values[name] for name in density.inputs}
        moments, simulator_noise = by_case[case](inputs)[0], by_case[case].noise(inputs)[m:]
        mean, variance = moments.mean[m:], moments.marginal_variances()[m:] - simulator_noise
        if density.discrepancy:
            shift, change = _kriged(density, density.discrepancy, values, case, moments, among)
            mean, variance = mean + shift, variance + change
        field_noise = np.broadcast_to(density.errors.variances(values), mean.shape)
        results.append([mean, variance.clip(0), simulator_noise, field_noise])
    return np.transpose(results, (3, 1, 0, 2))


def _kriged(
    density: CalibrationDensity,
    discrepancy: Discrepancy,
    values: Values,
    case: int,
    both: Moments,
    among: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """What the discrepancy adds to the means and variances at the runs after the observed ones.

    The field's residuals are kriged into it alone, never into the surrogate.
    """
    m, (_, q, _), basis = len(density.known), both.loadings.shape, discrepancy.loadings
    unrelated = density.errors.factors
    both = both.with_factors(np.zeros((q, unrelated)), np.zeros((*among.shape[1:], unrelated)))
    both = both.with_factors(basis, discrepancy.covariances(values, among))
    normal, y, _ = density.working(density.moments(values, case)[0])
    means, explained = normal.krige(y, both.covariances[:m, m:])
    last = slice(-basis.shape[1], None)
    with_factors = basis @ explained[:, last]
    prior = np.einsum("iik->ik", both.covariances)[m:, last] @ basis.T**2
    change = (with_factors[..., last] * basis).sum(axis=2)
    change -= 2 * (with_factors * both.loadings[m:]).sum(axis=2)
    return means[:, last] @ basis.T, prior + change
