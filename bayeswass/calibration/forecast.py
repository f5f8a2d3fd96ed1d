"""Predicting the real system from a calibration's draws."""

import numpy as np

from ..gp.predictive import equal_mixture
from ..inputs.runs import Runs
from ..transforms.link import LatentNoise
from .latent_moments import Values
from .log_density import CalibrationDensity, Nuisance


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
    tables, moments = [], _moments(density, draws, cases, runs)
    for output, (means, variances, simulator_noise, field_noise) in zip(density.outputs, moments):
        f, link = equal_mixture(means, variances), output.ensemble.link
        with_noise = f.plus(simulator_noise + field_noise)
        if link and output.as_draws:  # The moments are on the latent scale.
            noise = LatentNoise(simulator_noise, np.zeros(len(runs)))
            predictive = (
                link.observation(f, with_noise, noise) if observed else link.surface(f, noise)
            )
            tables.append(predictive.table(level)[:, :4])
            continue
        tables.append((with_noise if observed else f).table(level))
        if link and not observed and Nuisance.discrepancy_sd not in density.unknowns:
            tables[-1][:, 2:] = tables[-1][:, 2:].clip(*link.support)
    return np.array(tables)


def _moments(
    density: CalibrationDensity, draws: list[Values], cases: np.ndarray, runs: Runs
) -> np.ndarray:
    """Shape (outputs, 4, draws, runs): means, variances, the simulator's noise and the field's.

    The field's residuals are kriged into the discrepancy alone, never into the surrogate.
    """
    q = len(density.outputs)
    m = len(density.known) if Nuisance.discrepancy_sd in density.unknowns else 0
    both = density.known.take(slice(m)).join(runs)
    by_case = {case: density.moments_at(both, case) for case in set(cases)}
    among, results = density.distances(both), []
    places = np.arange(q * len(both)).reshape(q, -1)
    old, new = places[:, :m].ravel(), places[:, m:].ravel()
    for values, moments in zip(draws, map(by_case.__getitem__, cases)):
        inputs = {name: values[name] for name in density.inputs}
        mean, covariance, _ = moments(inputs)
        discrepancy, noise = density.discrepancy(values, among), density.noise(values)
        total, simulator_noise = covariance + discrepancy, moments.noise(inputs)[new]
        seen = total[np.ix_(old, old)] + noise[: len(old), : len(old)]
        y, variances, _ = density.working(mean[old], seen)
        seen += np.diag(variances)
        gain = np.linalg.solve(seen, discrepancy[np.ix_(old, new)])
        change = (gain * (seen @ gain - 2 * total[np.ix_(old, new)])).sum(axis=0)
        variance = (total.diagonal()[new] + change - simulator_noise).clip(0)
        centre = mean[new] + (y - mean[old]) @ gain
        results.append(
            [
                centre,
                variance,
                simulator_noise,
                noise.diagonal().reshape(q, -1).mean(axis=1).repeat(len(runs)),
            ]
        )
    return np.reshape(results, (-1, 4, q, len(runs))).transpose(2, 1, 0, 3)
