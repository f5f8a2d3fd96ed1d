"""The posterior density of a calibration, and its modes."""

import math
from collections.abc import Hashable, Mapping, Sequence
from enum import Enum
from itertools import product
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy.special import softmax

from ..gp.coefficients import scale_of
from ..inference.modes import climb, rivals
from ..inputs.columns import standard_errors
from ..inputs.runs import Runs
from ..kriging import algebra, kernels, lapack
from ..likelihoods.family_link import FamilyLink
from ..likelihoods.registry import check_support
from ..prediction.protocols import Predictor, Predictors
from ..support import checks
from ..support.aliases import StandardErrors
from ..support.compiling import compiled
from ..support.messages import listing
from ..support.progress import tracked
from ..transforms.clipping import Clipping
from ..transforms.smearing import Smearing
from .laplace import WorkingResponses, working_responses
from .latent_moments import Values
from .observed_moments import ObservedMoments
from .priors import HalfNormalSds, LogNormalThetas, Unknown, as_unknown, levels_of

FieldNoise: TypeAlias = Literal["estimate"] | StandardErrors | None

_DRAWS, _DRAWS_FOR_SHAPES = 24, 8  # Of the hyperparameters. A shape needs ten times the steps.
_CANDIDATES, _CLIMBS = 64, 8
_MOST_CASES = 64


class Nuisance(Enum):
    """The unknowns that are not inputs."""

    noise = "noise"
    discrepancy_sd = "discrepancy_sd"
    discrepancy_theta = "discrepancy_theta"


class ObservedOutput:
    """One output's observations, on the scale at which they are compared with the fit.

    Attributes
    ----------
    as_draws : bool
        See `ObservedMoments`. It holds if the user has not stated the observations' noise, and the
        simulator's own is skewed, varies, or is learned for several outputs.
    unit : float
        What one of the user's units is on that scale, at a typical observation.
    """

    def __init__(
        self,
        predictor: Predictor,
        y: np.ndarray,
        noise: FieldNoise,
        known: Runs,
        *,
        draws: int,
        is_only_output: bool,
    ) -> None:
        self.name, self.y = predictor.name, y
        self.ensemble = ensemble = predictor.ensemble(draws)
        self.estimates_noise = isinstance(noise, str)
        if self.estimates_noise:
            checks.choice(noise, "noise, unless None or a standard deviation,", ["estimate"])
        is_stated = noise is not None and not self.estimates_noise
        self.se = standard_errors(noise, known.index) if is_stated else np.zeros(len(known))
        is_learned = not is_only_output and ensemble.terms[0].conditional.gp.estimates_noise
        is_clipped = isinstance(ensemble.link, Clipping)
        self.as_draws = (
            not is_stated and not is_clipped and (is_learned or ensemble.has_shaped_noise)
        )
        self.unit, self.y_scale = 1.0, scale_of(predictor.y, centred=True)
        if self.as_draws and isinstance(ensemble.link, Smearing):
            transform = ensemble.link.transform
            transform.check(y, known.index, f"The observed {self.name!r}")
            self.unit = float(np.exp(transform.log_slope(y.mean(keepdims=True)))[0])
            self.y, self.y_scale = transform(y), ensemble.y_scale / self.unit
        self.family = (
            ensemble.link if self.as_draws and isinstance(ensemble.link, FamilyLink) else None
        )
        if self.family:
            check_support(y, self.family.support, known.index, f"The observed {self.name!r}")
            typical = np.median(ensemble.terms[0].conditional.gp.y, keepdims=True)
            self.y_scale = float(ensemble.y_scale * self.family.slope(typical)[0])
            self.unit = ensemble.y_scale / self.y_scale
            self.estimates_noise &= not self.family.is_yes_or_no  # A yes shows no extra scatter.
        relative = len(known) * ensemble.prior_variance / ensemble.y_scale**2
        self.jitter = 1e-12 * (1 + relative) * (self.unit * self.y_scale) ** 2


class CalibrationDensity:
    """``y ~ Normal(surrogate's mean, its covariance + discrepancy + noise)``, times the priors.

    Its argument is a vector that is roughly standard normal under the priors. Unknowns with a few
    levels are summed out: each combination of their levels is a *case*. With a ``pattern`` for
    their covariance, all the outputs share one noise.
    """

    def __init__(
        self,
        predictors: Predictors,
        observed: Mapping[Hashable, np.ndarray],
        noises: Sequence[FieldNoise],
        known: Runs,
        priors: Mapping[Hashable, Any],
        *,
        discrepancy: bool | float,
        surrogate_error: bool,
        pattern: np.ndarray | None = None,
    ) -> None:
        self.geometry = predictors.geometry
        self.known = known
        self._error = surrogate_error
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
        shaped = any(len(unknown.levels) > 1 for unknown in self.inputs.values())
        most = _DRAWS_FOR_SHAPES if shaped else _DRAWS
        self.outputs = [
            ObservedOutput(
                predictors.by_output[name],
                y,
                noise,
                known,
                draws=most,
                is_only_output=predictors.is_single,
            )
            for (name, y), noise in zip(observed.items(), noises)
        ]
        self.moments_by_case = [self.moments_at(known, case) for case in range(len(self.cases))]
        self.y = np.concatenate([output.y for output in self.outputs])
        self._has_families = any(output.family for output in self.outputs)
        self._known_features = self.geometry.features_of(known.columns)
        self._among = self.distances(known)

        self.unknowns: dict[Hashable, Unknown] = dict(self.inputs)
        self._units, y_scales = np.array(
            [(output.unit, output.y_scale) for output in self.outputs]
        ).T
        self._set_noise(pattern, y_scales)
        if discrepancy:
            scales = (
                y_scales / 4 if discrepancy is True else np.full(len(y_scales), float(discrepancy))
            )
            self.unknowns[Nuisance.discrepancy_sd] = HalfNormalSds(scales)
            self.unknowns[Nuisance.discrepancy_theta] = LogNormalThetas(
                0.5 / self.geometry.mean_squared[self._known_features]
            )
        ends = np.cumsum([0, *(unknown.size for unknown in self.unknowns.values())])
        self._slices = {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.unknowns)}
        self.size = max(int(ends[-1]), 1)  # A sampler needs something to move.
        self._spare = slice(ends[-1], None)

    def _set_noise(self, pattern: np.ndarray | None, y_scales: np.ndarray) -> None:
        (q, m), units = (len(self.outputs), len(self.known)), np.outer(self._units, self._units)
        estimated = np.array([output.estimates_noise for output in self.outputs])
        se = np.ravel([output.se for output in self.outputs])
        self.stated = np.kron(np.eye(q) if pattern is None else pattern, np.eye(m)) * np.outer(
            se, se
        )
        self.stated += np.diag(np.repeat([output.jitter for output in self.outputs], m))
        self.patterns = np.einsum("ga,gb->gab", np.eye(q), np.eye(q))[estimated] * units
        if estimated.any() and pattern is not None:
            self.patterns = (pattern * units)[None]
            y_scales = y_scales.mean(keepdims=True)
            estimated = estimated[:1]
        if estimated.any():
            self.unknowns[Nuisance.noise] = HalfNormalSds(y_scales[estimated])

    def moments_at(self, known: Runs, case: int) -> ObservedMoments:
        if self.levels:
            table = known.frame().reset_index(drop=True)
            for name, level in self.cases[case].items():
                table[name] = [level] * len(table)
            known = self.geometry.read(table, without=self.inputs)
        return ObservedMoments(
            [output.ensemble for output in self.outputs],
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

    def discrepancy(self, values: Values, among: np.ndarray) -> np.ndarray:
        """Its covariance: for each output on its own, a Gaussian kernel over the known inputs."""
        if Nuisance.discrepancy_sd not in values:
            return np.zeros((len(self.outputs) * among.shape[1],) * 2)
        gaussian = kernels.KernelSpec.of("gaussian", [len(among)])
        shape = kernels.correlation(
            values[Nuisance.discrepancy_theta], among, gaussian, at_zero=1.0
        )
        return np.kron(np.diag((self._units * values[Nuisance.discrepancy_sd]) ** 2), shape)

    def noise(self, values: Values) -> np.ndarray:
        """The covariance of the field's own noise."""
        if Nuisance.noise not in values:
            return self.stated
        covariance, m = self.stated.copy(), len(self.known)
        by_output = np.dot(
            values[Nuisance.noise] ** 2, self.patterns.reshape(len(self.patterns), -1)
        )
        blocks = covariance.reshape(-1, m, len(self.outputs), m)
        np.einsum("aibi->abi", blocks)[:] += by_output.reshape(len(blocks), -1, 1)
        return covariance

    def working(self, mean: np.ndarray, covariance: np.ndarray) -> WorkingResponses:
        """The observations as normal ones, given their other moments; see `laplace`."""
        m = len(self.known)
        families = {j: output.family for j, output in enumerate(self.outputs) if output.family}
        if not families or not len(mean):
            return WorkingResponses(self.y[: len(mean)], np.zeros(len(mean)), 0.0)

        def log_likelihood(f: np.ndarray) -> np.ndarray:
            by_output = zip(families.items(), np.hsplit(f, len(families)))
            return np.hstack(
                [link.log_likelihood(self.outputs[j].y, f) for (j, link), f in by_output]
            )

        at = np.concatenate([np.arange(j * m, (j + 1) * m) for j in families])
        scales = np.repeat([self.outputs[j].ensemble.y_scale for j in families], m)
        return working_responses(log_likelihood, at, scales, self.y, mean, covariance)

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
                np.logaddexp.reduce(self._by_case(values))
                - vector[self._spare] @ vector[self._spare] / 2
            )
            for name, unknown in self.unknowns.items():
                total += unknown.log_density(
                    vector[self._slices[name]], np.zeros_like(values[name])
                )[0]
        return total if np.isfinite(total) else -np.inf

    def _by_case(self, values: Values) -> list[float]:
        return [
            self._log_likelihood(values, moments, with_gradient=False)[0]
            for moments in self.moments_by_case
        ]

    def chances(self, values: Values) -> np.ndarray:
        """Of each case, given the other unknowns."""
        return softmax(self._by_case(values))

    def _summed(self, values: Values) -> tuple[float, Values]:
        if len(self.moments_by_case) == 1:
            return self._log_likelihood(values, self.moments_by_case[0])
        totals, slopes = zip(
            *(self._log_likelihood(values, moments) for moments in self.moments_by_case)
        )
        total = np.logaddexp.reduce(totals)
        shares = [
            (np.exp(value - total), by) for value, by in zip(totals, slopes) if value > -np.inf
        ]
        return total, {name: np.sum([w * by[name] for w, by in shares], axis=0) for name in values}

    def _log_likelihood(
        self, values: Values, moments: ObservedMoments, *, with_gradient: bool = True
    ) -> tuple[float, Values]:
        inputs = {name: values[name] for name in self.inputs}
        mean, covariance, pull_back = moments(inputs) if inputs else moments.settled
        covariance = covariance + self.noise(values)
        if Nuisance.discrepancy_sd in values:
            covariance += (discrepancy := self.discrepancy(values, self._among))
        y, correction = self.y, 0.0
        if self._has_families:  # The gradient holds the working responses, so is not quite exact.
            y, variances, correction = self.working(mean, covariance)
            covariance += np.diag(variances)
        value, alpha, by_covariance = _normal(
            y - mean, np.ascontiguousarray(covariance), with_gradient
        )
        value += correction
        if value == -np.inf or not with_gradient:
            return value, {}

        slopes, shape = pull_back(alpha, by_covariance), (len(self.outputs), len(self.known)) * 2
        if Nuisance.noise in values:
            by_output = np.einsum("aibi->ab", by_covariance.reshape(shape))
            slopes[Nuisance.noise] = (
                2 * values[Nuisance.noise] * np.einsum("gab,ab->g", self.patterns, by_output)
            )
        if Nuisance.discrepancy_sd in values:
            blocks = np.einsum("aiaj->aij", (discrepancy * by_covariance).reshape(shape))
            slopes[Nuisance.discrepancy_sd] = (
                2 * blocks.sum(axis=(1, 2)) / values[Nuisance.discrepancy_sd]
            )
            slopes[Nuisance.discrepancy_theta] = -np.tensordot(self._among, blocks.sum(axis=0))
        return value, slopes

    def modes(self, rng: np.random.Generator, *, show: bool) -> list[np.ndarray]:
        """The best mode found, then its rivals, from the most promising draws of the prior."""
        candidates = rng.standard_normal((_CANDIDATES, self.size))
        candidates = candidates[np.argsort([-self.value(vector) for vector in candidates])]
        bounds = np.tile([-np.inf, np.inf], (self.size, 1))
        starts = [*candidates[: _CLIMBS // 2], *candidates[_CLIMBS::_CLIMBS][: _CLIMBS // 2]]
        if len(self.cases) > 1:  # Each case may have a mode of its output.
            starts += [*candidates[_CLIMBS // 2 : _CLIMBS // 2 + 2 * len(self.cases)]]
        return [
            mode.vector
            for mode in rivals(
                [climb(self, x, bounds, len(self.y)) for x in tracked("Optimising", starts, show)]
            )
        ]


@compiled
def _normal(
    residual: np.ndarray, covariance: np.ndarray, with_gradient: bool
) -> tuple[float, np.ndarray, np.ndarray]:
    """A normal log density, and its gradients in the mean and the covariance, made in place."""
    m, alpha = len(residual), residual.reshape((1, -1))
    if not lapack.cholesky(covariance, m):
        return -np.inf, residual, covariance
    lapack.solve_rows(covariance, alpha)
    value = -algebra.dot(residual, residual) / 2
    for i in range(m):
        value -= math.log(covariance[i, i])
    if with_gradient:
        lapack.solve_rows_transposed(covariance, alpha)
        lapack.invert_less(covariance, alpha)
        for i in range(m):
            for j in range(i, m):
                covariance[i, j] = covariance[j, i] = -covariance[i, j] / 2
    return value, residual, covariance
