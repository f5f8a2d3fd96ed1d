"""What one more run is worth, on a log scale."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import erfcx, log_ndtr, logsumexp, ndtr

from ..inputs.runs import Runs
from ..prediction.ensemble import Ensemble
from ..prediction.joint_ensemble import JointEnsemble
from ..prediction.protocols import Predictor, chance_of_failure, failures_of
from .believer import Believer, Points
from .constraints import Constraint

Goal: TypeAlias = Literal["minimize", "maximize", "explore"] | float

_DRAWS, _DRAWS_TO_EXPLORE, _LEAST_DRAWS = 32, 16, 4  # The terms share them.
_SAME = 1e-6  # Of the mean squared distance: anything nearer to an earlier run repeats it.
_BERTH = 0.15  # Around a run to avoid, as a share of the space's typical distance.
_LAST_RESORT = 1e13  # More than the log worths of any two runs can differ by.


class Acquisition:
    """For a goal on the ``outputs``, of which only "explore" takes more than one.

    ``reference`` has runs that stand for the space, and ``rivals`` those to improve on.
    """

    def __init__(
        self,
        outputs: Sequence[Predictor],
        goal: Goal,
        constraints: Sequence[Constraint],
        reference: Runs,
        rivals: Runs,
    ) -> None:
        self._goal, self._sign = goal, -1 if goal == "maximize" else 1
        self._outputs = [*outputs, *(constraint.output for constraint in constraints)]
        self._constraints = list(enumerate(constraints, len(outputs)))
        terms = len(JointEnsemble([output.ensemble(1) for output in self._outputs]).terms)
        draws = max((_DRAWS_TO_EXPLORE if goal == "explore" else _DRAWS) // terms, _LEAST_DRAWS)
        self._ensembles = [output.ensemble(draws) for output in self._outputs]
        self._geometry, self._avoided = self._ensembles[0].geometry, 0
        self._believer = Believer(
            JointEnsemble(self._ensembles), reference if goal == "explore" else None
        )
        self.at = self._believer.at
        # Runs are told apart on the scale of the space, which may be less than that of the fit.
        among = self._geometry.by_input(self._geometry.between(reference, reference))
        typical = among.mean(axis=(1, 2)) * np.count_nonzero(among.any(axis=(1, 2)))
        self._nearness = np.divide(1, typical, out=np.full(len(typical), 1e100), where=typical > 0)
        if goal == "explore":
            self._weights = self._reference_weights(reference, len(outputs))
        self._best = self._lowest(rivals)

    def avoid(self, runs: Runs) -> None:
        """Keep away from these. Runs that failed leave the surface unknown, but are not retried."""
        self._believer.add(runs.take(runs.distinct()[0]))
        self._avoided = len(self._believer.batch)
        for missing in failures_of(self._outputs):
            failed = self._geometry.admissible(missing.failed_runs)
            self._believer.add(failed.take(failed.distinct()[0]))

    def believe(self, runs: Runs) -> None:
        self._best = np.minimum(self._best, self._lowest(runs))
        self._believer.add(runs)

    def __call__(self, points: Points) -> np.ndarray:
        runs = points.runs
        if self._goal == "explore":
            scores = np.log(self._believer.fall_in_variance(points, self._weights) + 1e-300)
            if self._constraints:
                scores += self._log_feasible(runs, *self._believer.moments(points))
        else:
            means, variances = self._believer.moments(points)
            scores = self._log_gain(runs, means[0], np.sqrt(variances[0]))
            scores += self._log_feasible(runs, means, variances)
        if (p_fail := chance_of_failure(self._outputs, runs)) is not None:
            # The surface is least known where runs fail, and so always looks promising there.
            scores += np.log1p(-p_fail.clip(max=1 - 1e-12)) - _LAST_RESORT * (p_fail > 0.5)
        to_batch = self._believer.to_batch(points)
        if self._avoided:
            gaps = self._geometry.by_input(to_batch[:, : self._avoided])
            gaps = np.tensordot(self._nearness, gaps, 1).min(axis=0) / _BERTH**2
            scores = np.where(gaps > 1, scores + np.log1p(-np.exp(-gaps.clip(1) / 2)), -np.inf)
        earlier = np.concatenate([points.to_training, to_batch], axis=1)
        apart = np.tensordot(1 / self._geometry.mean_squared, earlier, 1).min(axis=0)
        return np.where(apart > _SAME, scores, -np.inf)

    def _log_gain(self, runs: Runs, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
        if not isinstance(self._goal, str):
            gaps = means - self._ensembles[0].latent_level(self._goal, runs)
            return logsumexp(log_feasibility(gaps, sds), axis=0)
        if np.isinf(self._best).any():  # First find a run that meets the constraints.
            return np.zeros(len(runs))
        lead = self._best[:, None] - self._objective(means, runs)
        return logsumexp(log_improvement(lead, sds), axis=0)

    def _log_feasible(self, runs: Runs, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The chance that all the constraints hold, if they are independent."""
        total = np.zeros(len(runs))
        for j, (_, _, low, high) in self._constraints:
            ensemble = self._ensembles[j]
            sds = np.sqrt(variances[j] + ensemble.truncation_variance)
            below, above = (
                (ensemble.latent_level(end, runs) - means[j]) / sds for end in (low, high)
            )
            total += logsumexp(_log_between(below, above), axis=0) - np.log(len(sds))
        return total

    def _lowest(self, runs: Runs) -> np.ndarray:
        """For each draw, among those that are likely to meet the constraints."""
        means, variances = self._believer.moments(self.at(runs))
        is_feasible = self._log_feasible(runs, means, variances) > np.log(0.5)
        return self._objective(means[0], runs)[:, is_feasible].min(axis=1, initial=np.inf)

    def _objective(self, latent: np.ndarray, runs: Runs) -> np.ndarray:
        """Improvement is measured on the transform of the mean response."""
        ensemble = self._ensembles[0]
        if ensemble.link:
            latent = ensemble.link.latent_mean(latent, ensemble.noise_variance(runs))
        return self._sign * latent

    def _reference_weights(self, reference: Runs, count: int) -> np.ndarray:
        """What a latent variance at each is, as a share of that output's own variance."""
        means, variances = self._believer.moments(self.at(reference))
        weights = np.zeros((len(means), len(reference)))
        for j, (ensemble, output) in enumerate(zip(self._ensembles[:count], self._outputs)):
            slopes = _slopes(ensemble, means[j].mean(axis=0), variances[j].mean(axis=0), reference)
            weights[j] = slopes**2 / (output.y.var() or 1.0)
        return weights * np.exp(self._log_feasible(reference, means, variances)).clip(1e-100)


def _slopes(ensemble: Ensemble, mean: np.ndarray, variance: np.ndarray, runs: Runs) -> np.ndarray:
    """Of the mean response, over one sd of the latent surface."""
    sd = np.sqrt(variance) + 1e-7 * ensemble.y_scale
    low, high = ensemble.mean_response(mean + np.array([-sd, sd]), runs)
    return (high - low) / (2 * sd)


def _log_between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The log chance that a standard normal lies between these, also far out in either tail."""
    is_flipped = low > -high
    low, high = np.where(is_flipped, [-high, -low], [low, high]).clip(-1e6, 1e6)
    return log_ndtr(high) + np.log1p(-np.exp(log_ndtr(low) - log_ndtr(high)).clip(max=1 - 1e-16))


def log_improvement(lead: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """``log E[max(Z, 0)]`` for Z normal with mean ``lead``, also where it would underflow."""
    z = (lead / sd).clip(-1e6, 1e100)
    behind, ahead = np.minimum(z, 0), np.maximum(z, 0)
    mills = np.sqrt(np.pi / 2) * erfcx(-behind / np.sqrt(2))
    low = np.log1p(behind * mills) - (behind**2 + np.log(2 * np.pi)) / 2
    high = np.log(ahead * ndtr(ahead) + np.exp(-(ahead**2) / 2) / np.sqrt(2 * np.pi))
    return np.log(sd) + np.where(z < 0, low, high)


def log_feasibility(gap: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """``log E[max(2 sd - |Z|, 0)]`` for Z normal with mean ``gap`` (Bichon and others, 2008)."""
    z, one = -np.abs(gap / sd).clip(max=1e5), np.ones(1)
    near, middle, far = (log_improvement(z + shift, one) for shift in (2, 0, -2))
    return np.log(sd) + near + np.log1p(np.exp(far - near) - 2 * np.exp(middle - near))
