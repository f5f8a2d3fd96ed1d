"""The posterior density of a calibration, and its modes."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import product

import numpy as np
from scipy.special import softmax

from ..inference.modes import climb, rivals
from ..inputs.columns import with_fixed
from ..inputs.runs import Runs
from ..multioutput.curves import find_curves
from ..prediction.joint_ensemble import JointEnsemble
from ..prediction.protocols import Predictors
from ..support.messages import listing
from ..support.progress import tracked
from .expectation_propagation import WorkingResponses, working_responses
from .factor_normal import FactorNormal, Moments, dense_size
from .field_errors import Discrepancy, FieldErrors, Group, groups_of
from .latent_moments import Values
from .observed_moments import ObservedMoments
from .observed_output import FieldNoise, ObservedOutput
from .priors import Unknown, as_unknown, levels_of

# Of the hyperparameters. A shape needs ten times the steps, and many processes get fewer each.
_DRAWS, _DRAWS_FOR_SHAPES, _LEAST_DRAWS = 24, 8, 4
_CANDIDATES, _CLIMBS = 64, 8
_MOST_CASES = 64
MOST_DENSE = 2000  # Rows of a covariance matrix.


class CalibrationDensity:
    """``y ~ Normal(surrogate's mean, its covariance + noise + discrepancy)``, times the priors.

    Its argument is a vector that is roughly standard normal under the priors. Unknowns with a few
    levels are summed out: each combination of their levels is a *case*.

    Parameters
    ----------
    pattern
        See `FieldErrors`. With one, all the outputs share an estimated noise.
    share_noise
        Whether the points of a curve do.
    """

    def __init__(
        self,
        predictors: Predictors,
        observed: Mapping[Hashable, np.ndarray],
        noises: Sequence[FieldNoise],
        known: Runs,
        priors: Mapping[Hashable, object],
        *,
        discrepancy: bool | float,
        surrogate_error: bool,
        pattern: np.ndarray | None = None,
        share_noise: bool = True,
    ) -> None:
        self.geometry, self.known, self._error = predictors.geometry, known, surrogate_error
        self.levels = {
            name: levels for name, prior in priors.items() if (levels := levels_of(prior))
        }
        self.cases = [dict(zip(self.levels, case)) for case in product(*self.levels.values())]
        if len(self.cases) > _MOST_CASES:
            raise ValueError(
                f"The levels of {listing(self.levels)} have {len(self.cases)} combinations, "
                f"over the limit of {_MOST_CASES}. Fix some of them, or narrow them."
            )
        self.inputs = {
            name: as_unknown(name, prior, self.geometry)
            for name, prior in priors.items()
            if name not in self.levels
        }
        self._set_outputs(predictors, observed, noises)
        responses = {name: output.y for name, output in predictors.by_output.items()}
        self.curves = [] if predictors.is_distribution else find_curves(responses)
        self.groups = groups_of([*observed], self.curves)
        sharing = self.groups if share_noise else groups_of([*observed], [])
        if pattern is not None:
            sharing = [Group("all", [*range(len(observed))])]
        self.errors = FieldErrors(self.outputs, sharing, pattern)
        self._known_features = self.geometry.features_of(known.columns)
        self._among, self.discrepancy = self.distances(known), None
        self.unknowns: dict[Hashable, Unknown] = {**self.inputs, **self.errors.unknowns}
        if discrepancy:
            mean_squared = self.geometry.mean_squared[self._known_features]
            self.discrepancy = Discrepancy(self.outputs, self.groups, discrepancy, mean_squared)
            self.unknowns |= self.discrepancy.unknowns
        self._by_case = [self.moments_at(known, case) for case in range(len(self.cases))]
        self._check_size()
        ends = np.cumsum([0, *(unknown.size for unknown in self.unknowns.values())])
        self._slices = {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.unknowns)}
        self.size = max(int(ends[-1]), 1)  # A sampler needs something to move.
        self._spare = slice(ends[-1], None)

    def _set_outputs(
        self,
        predictors: Predictors,
        observed: Mapping[Hashable, np.ndarray],
        noises: Sequence[FieldNoise],
    ) -> None:
        terms = JointEnsemble([predictors.by_output[name].ensemble(1) for name in observed]).terms
        shaped = any(len(unknown.levels) > 1 for unknown in self.inputs.values())
        draws = 2 * (_DRAWS_FOR_SHAPES if shaped else _DRAWS) // max(len(terms), 2)
        self.outputs = [
            ObservedOutput(
                predictors.by_output[name],
                y,
                noise,
                self.known.index,
                draws=max(draws, _LEAST_DRAWS),
                is_only_output=predictors.is_single,
            )
            for (name, y), noise in zip(observed.items(), noises)
        ]
        self.y = np.column_stack([output.y for output in self.outputs])
        self.joint = JointEnsemble([output.ensemble for output in self.outputs])
        self.design_effect = self.joint.design_effect()
        self._families = {j: each.family for j, each in enumerate(self.outputs) if each.family}
        self._family_scales = np.array([self.outputs[j].ensemble.y_scale for j in self._families])

    def _check_size(self) -> None:
        factors = self._by_case[0].factors + self.errors.factors
        factors += self.discrepancy.loadings.shape[1] if self.discrepancy else 0
        if len(self.known) > (most := MOST_DENSE // dense_size(len(self.outputs), factors)):
            raise ValueError(
                f"Give at most {most:,} observations of these outputs, not {len(self.known):,}."
            )

    def moments_at(self, known: Runs, case: int) -> ObservedMoments:
        if self.levels:
            table = with_fixed(known.frame().reset_index(drop=True), self.cases[case])
            known = self.geometry.read(table, without=self.inputs)
        return ObservedMoments(
            self.joint,
            known,
            {name: unknown.levels for name, unknown in self.inputs.items()},
            as_draws=np.array([output.as_draws for output in self.outputs]),
            surrogate_error=self._error,
        )

    def distances(self, known: Runs) -> np.ndarray:
        """Squared, among these runs, for each feature of the known inputs."""
        return self.geometry.between(known, known)[self._known_features]

    def values(self, vector: np.ndarray) -> Values:
        return {
            name: unknown.values(vector[self._slices[name]])
            for name, unknown in self.unknowns.items()
        }

    def moments(
        self, values: Values, case: int, *, tempered: bool = True
    ) -> tuple[Moments, Callable[[Moments], Values]]:
        """Of the observations, and a function from the gradients in them to those in the values.

        ``tempered`` multiplies the fit's part of the covariance by the design effect.
        """
        inputs, fitted = {name: values[name] for name in self.inputs}, self._by_case[case]
        moments, pull_back_fit = fitted(inputs) if inputs else fitted.settled
        effect = self.design_effect if tempered else 1.0
        moments = Moments(*moments[:2], effect * moments.covariances, moments.variances)
        moments = self.errors.added_to(moments, values)
        if discrepancy := self.discrepancy:
            covariances = discrepancy.covariances(values, self._among)
            moments = moments.with_factors(discrepancy.loadings, covariances)

        def pull_back(by: Moments) -> Values:
            slopes = pull_back_fit(Moments(*by[:2], effect * by.covariances, by.variances))
            slopes |= self.errors.slopes(values, by, fitted.factors)
            if discrepancy:
                slopes |= discrepancy.slopes(values, self._among, moments, by)
            return slopes

        return moments, pull_back

    def working(self, moments: Moments) -> WorkingResponses:
        """The observations as normal ones; see `expectation_propagation`."""
        if not self._families:
            return WorkingResponses(FactorNormal(moments), self.y, 0.0)

        def log_likelihood(f: np.ndarray) -> np.ndarray:
            by_output = [
                link.log_likelihood(self.y[:, j], f[..., k])
                for k, (j, link) in enumerate(self._families.items())
            ]
            return np.stack(by_output, axis=-1) / self.design_effect

        columns = [*self._families]
        return working_responses(log_likelihood, columns, self._family_scales, self.y, moments)

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            values = self.values(vector)
            if all(np.isfinite(value).all() for value in values.values()):
                total, slopes = self._summed(values)
                gradient = -vector
                total -= vector[self._spare] @ vector[self._spare] / 2
                for name, slope in slopes.items():
                    at = self._slices[name]
                    prior, gradient[at] = self.unknowns[name].log_density(vector[at], slope)
                    total += prior
                if np.isfinite(total + gradient.sum()):
                    return total, gradient
        return -np.inf, np.zeros(len(vector))

    def value(self, vector: np.ndarray) -> float:
        """The log density alone."""
        with np.errstate(all="ignore"):
            values = self.values(vector)
            if not all(np.isfinite(value).all() for value in values.values()):
                return -np.inf
            total = (
                np.logaddexp.reduce(self._values_by_case(values))
                - vector[self._spare] @ vector[self._spare] / 2
            )
            for name, unknown in self.unknowns.items():
                total += unknown.log_density(
                    vector[self._slices[name]], np.zeros_like(values[name])
                )[0]
        return total if np.isfinite(total) else -np.inf

    def _values_by_case(self, values: Values) -> list[float]:
        cases = range(len(self.cases))
        return [self._log_likelihood(values, case, with_gradient=False)[0] for case in cases]

    def chances(self, values: Values) -> np.ndarray:
        """Of each case, given the other unknowns."""
        return softmax(self._values_by_case(values))

    def _summed(self, values: Values) -> tuple[float, Values]:
        if len(self.cases) == 1:
            return self._log_likelihood(values, 0)
        totals, slopes = zip(*(self._log_likelihood(values, k) for k in range(len(self.cases))))
        total = np.logaddexp.reduce(totals)
        shares = [
            (np.exp(value - total), by) for value, by in zip(totals, slopes) if value > -np.inf
        ]
        return total, {name: np.sum([w * by[name] for w, by in shares], axis=0) for name in values}

    def _log_likelihood(
        self, values: Values, case: int, *, with_gradient: bool = True
    ) -> tuple[float, Values]:
        moments, pull_back = self.moments(values, case)
        normal, y, correction = self.working(moments)
        value, by = normal.log_density(y, with_gradient=with_gradient)
        return value + correction, {} if by is None else pull_back(by)

    def modes(self, rng: np.random.Generator, *, show: bool) -> list[np.ndarray]:
        """The best mode found, then its rivals, from the most promising draws of the prior."""
        candidates = rng.standard_normal((_CANDIDATES, self.size))
        candidates = candidates[np.argsort([-self.value(vector) for vector in candidates])]
        bounds = np.tile([-np.inf, np.inf], (self.size, 1))
        starts = [*candidates[: _CLIMBS // 2], *candidates[_CLIMBS::_CLIMBS][: _CLIMBS // 2]]
        if len(self.cases) > 1:  # Each case may have a mode of its own.
            starts += [*candidates[_CLIMBS // 2 : _CLIMBS // 2 + 2 * len(self.cases)]]
        return [
            mode.vector
            for mode in rivals(
                [climb(self, x, bounds, self.y.size) for x in tracked("Optimising", starts, show)]
            )
        ]
