"""Predicting the real system from a calibration's draws."""

import numpy as np

from ..gp.predictive import equal_mixture
from ..inputs.runs import Runs
from ..transforms.smearing import Linked
from .latent_moments import Values
from .log_density import Extra, Inversion


def forecast(
    inversion: Inversion,
    draws: list[Values],
    cases: np.ndarray,
    runs: Runs,
    level: float,
    *,
    observed: bool,
) -> np.ndarray:
    """Shape (outputs, runs, 4): the mean, the sd and an interval."""
    tables = []
    for output, (means, variances, own, field) in zip(
        inversion.outputs, _moments(inversion, draws, cases, runs)
    ):
        surface, smearing = equal_mixture(means, variances), output.ensemble.smearing
        observation = surface.plus(own + field)
        if smearing and output.as_draws:
            mean = smearing.surface(surface, own.mean(axis=0), np.zeros(len(runs)))
            tables.append(
                Linked(observation if observed else mean, mean, smearing.link).table(level)[:, :4]
            )
            continue
        tables.append((observation if observed else surface).table(level))
        if smearing and not observed and Extra.discrepancy_sd not in inversion.parts:
            tables[-1][:, 2:] = tables[-1][:, 2:].clip(
                *smearing.link.inverse(np.array([-np.inf, np.inf]))
            )
    return np.array(tables)


def _moments(
    inversion: Inversion, draws: list[Values], cases: np.ndarray, runs: Runs
) -> np.ndarray:
    """Shape (outputs, 4, draws, runs): means, variances, the simulator's noise and the field's.

    The field's residuals are kriged into the discrepancy alone, never into the surrogate.
    """
    q, m = len(inversion.outputs), len(inversion.known) * (Extra.discrepancy_sd in inversion.parts)
    both = inversion.known.take(slice(m)).join(runs)
    views = {case: inversion.view_at(both, case) for case in set(cases)}
    among, results = inversion.distances(both), []
    places = np.arange(q * len(both)).reshape(q, -1)
    old, new = places[:, :m].ravel(), places[:, m:].ravel()
    for values, view in zip(draws, map(views.__getitem__, cases)):
        inputs = {name: values[name] for name in inversion.inputs}
        mean, covariance, _ = view(inputs)
        own, noise = inversion.discrepancy(values, among), inversion.noise(values)
        total, simulators = covariance + own, view.noise(inputs)[new]
        seen = total[np.ix_(old, old)] + noise[: len(old), : len(old)]
        gain = np.linalg.solve(seen, own[np.ix_(old, new)])
        change = (gain * (seen @ gain - 2 * total[np.ix_(old, new)])).sum(axis=0)
        variance = (total.diagonal()[new] + change - simulators).clip(0)
        centre = mean[new] + (inversion.y[: len(old)] - mean[old]) @ gain
        results.append(
            [
                centre,
                variance,
                simulators,
                noise.diagonal().reshape(q, -1).mean(axis=1).repeat(len(runs)),
            ]
        )
    return np.reshape(results, (-1, 4, q, len(runs))).transpose(2, 1, 0, 3)
