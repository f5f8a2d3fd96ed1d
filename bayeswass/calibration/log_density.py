"""The posterior density of a calibration, and its modes."""

import math
from collections.abc import Hashable, Mapping
from enum import Enum
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from ..gp.coefficients import spread
from ..inference.modes import climb, rivals
from ..inputs.columns import standard_errors
from ..inputs.runs import Runs
from ..kriging import algebra, kernels, lapack
from ..prediction.ensemble import Ensemble
from ..prediction.protocols import Predictor
from ..support import checks
from ..support.compiling import compiled
from ..support.messages import listing
from ..support.progress import tracked
from .latent_moments import Values
from .observed_moments import View
from .priors import Rates, Scale, Unknown, as_unknown, levels_of

_DRAWS, _DRAWS_FOR_SHAPES = 24, 8  # Of the hyperparameters. A shape needs ten times the steps.
_CANDIDATES, _CLIMBS = 64, 8
_MOST_CASES = 64


class Extra(Enum):
    """The unknowns that are not inputs."""

    noise = "noise"
    discrepancy_sd = "discrepancy_sd"
    discrepancy_theta = "discrepancy_theta"


class Observed(NamedTuple):
    """One output's observations, with the ``noise`` argument that goes with them."""

    surrogate: Predictor
    y: np.ndarray
    noise: Any
    is_alone: bool = True  # Whether it is the fit's only output.


class Output:
    """Those observations on the scale at which they are compared with the surrogate.

    Attributes
    ----------
    as_draws : bool
        See `View`. It holds if the user has not stated the observations' noise, and the simulator's
        own is skewed, varies, or is learned for several outputs.
    unit : float
        What one of the user's units is on that scale, at a typical observation.
    """

    def __init__(self, observed: Observed, ensemble: Ensemble, known: Runs) -> None:
        surrogate, self.y, noise, is_alone = observed
        self.name, self.ensemble, self.estimated = surrogate.name, ensemble, isinstance(noise, str)
        if self.estimated:
            checks.choice(noise, "noise, unless None or a standard deviation,", ["estimate"])
        stated = noise is not None and not self.estimated
        self.se = standard_errors(noise, known.index) if stated else np.zeros(len(known))
        learned = not is_alone and ensemble.terms[0].process.problem.estimated
        self.as_draws = not stated and (learned or ensemble.has_shaped_noise)
        self.unit, self.spread = 1.0, spread(surrogate.y, centred=True)
        if self.as_draws and ensemble.smearing:
            link = ensemble.smearing.link
            link.check(self.y, known.index, f"The observed {self.name!r}")
            self.unit = float(np.exp(link.log_slope(self.y.mean(keepdims=True)))[0])
            self.y, self.spread = link(self.y), ensemble.spread / self.unit
        relative = len(known) * ensemble.prior_variance / ensemble.spread**2
        self.jitter = 1e-12 * (1 + relative) * (self.unit * self.spread) ** 2


class Inversion:
    """``y ~ Normal(surrogate's mean, its covariance + discrepancy + noise)``, times the priors.

    Its argument is a vector that is roughly standard normal under the priors. Unknowns with a few
    levels are summed out: each combination of their levels is a *case*. With a ``pattern`` for
    their covariance, all the outputs share one noise.
    """

    def __init__(
        self,
        observed: list[Observed],
        known: Runs,
        priors: Mapping[Hashable, Any],
        *,
        discrepancy: bool | float,
        surrogate_error: bool,
        pattern: np.ndarray | None = None,
    ) -> None:
        self.geometry = observed[0].surrogate.geometry
        self.known = known
        self._error = surrogate_error
        self.levels = {name: own for name, prior in priors.items() if (own := levels_of(prior))}
        self.cases = [dict(zip(self.levels, own)) for own in product(*self.levels.values())]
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
        shaped = any(len(part.levels) > 1 for part in self.inputs.values())
        most = _DRAWS_FOR_SHAPES if shaped else _DRAWS
        self.outputs = [Output(own, own.surrogate.ensemble(most), known) for own in observed]
        self.views = [self.view_at(known, case) for case in range(len(self.cases))]
        self.y = np.concatenate([own.y for own in self.outputs])
        self._known_parts = self.geometry.features_of(known.columns)
        self._among = self.distances(known)

        self.parts: dict[Hashable, Unknown] = dict(self.inputs)
        self._units, spreads = np.array([(own.unit, own.spread) for own in self.outputs]).T
        self._set_noise(pattern, spreads)
        if discrepancy:
            scales = (
                spreads / 4 if discrepancy is True else np.full(len(spreads), float(discrepancy))
            )
            self.parts[Extra.discrepancy_sd] = Scale(scales)
            self.parts[Extra.discrepancy_theta] = Rates(
                0.5 / self.geometry.mean_squared[self._known_parts]
            )
        ends = np.cumsum([0, *(part.size for part in self.parts.values())])
        self._slices = {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.parts)}
        self.size = max(int(ends[-1]), 1)  # A sampler needs something to move.
        self._spare = slice(ends[-1], None)

    def _set_noise(self, pattern: np.ndarray | None, spreads: np.ndarray) -> None:
        (q, m), units = (len(self.outputs), len(self.known)), np.outer(self._units, self._units)
        estimated = np.array([own.estimated for own in self.outputs])
        se = np.ravel([own.se for own in self.outputs])
        self.stated = np.kron(np.eye(q) if pattern is None else pattern, np.eye(m)) * np.outer(
            se, se
        )
        self.stated += np.diag(np.repeat([own.jitter for own in self.outputs], m))
        self.patterns = np.einsum("ga,gb->gab", np.eye(q), np.eye(q))[estimated] * units
        if estimated.any() and pattern is not None:
            self.patterns = (pattern * units)[None]
            spreads = spreads.mean(keepdims=True)
            estimated = estimated[:1]
        if estimated.any():
            self.parts[Extra.noise] = Scale(spreads[estimated])

    def view_at(self, known: Runs, case: int) -> View:
        if self.levels:
            table = known.frame().reset_index(drop=True)
            for name, level in self.cases[case].items():
                table[name] = [level] * len(table)
            known = self.geometry.read(table, without=self.inputs)
        return View(
            [own.ensemble for own in self.outputs],
            known,
            {name: part.levels for name, part in self.inputs.items()},
            as_draws=np.array([own.as_draws for own in self.outputs]),
            surrogate_error=self._error,
        )

    def distances(self, known: Runs) -> np.ndarray:
        """Squared, among these runs, for each part of the known inputs."""
        return self.geometry.between(known, known)[self._known_parts]

    def values(self, vector: np.ndarray) -> Values:
        return {name: part.values(vector[self._slices[name]]) for name, part in self.parts.items()}

    def discrepancy(self, values: Values, among: np.ndarray) -> np.ndarray:
        """Its covariance: for each output on its own, a Gaussian kernel over the known inputs."""
        if Extra.discrepancy_sd not in values:
            return np.zeros((len(self.outputs) * among.shape[1],) * 2)
        gaussian = kernels.KernelSpec.of("gaussian", [len(among)])
        shape = kernels.correlation(values[Extra.discrepancy_theta], among, gaussian, at_zero=1.0)
        return np.kron(np.diag((self._units * values[Extra.discrepancy_sd]) ** 2), shape)

    def noise(self, values: Values) -> np.ndarray:
        """The covariance of the field's own noise."""
        if Extra.noise not in values:
            return self.stated
        covariance, m = self.stated.copy(), len(self.known)
        by_output = np.dot(values[Extra.noise] ** 2, self.patterns.reshape(len(self.patterns), -1))
        blocks = covariance.reshape(-1, m, len(self.outputs), m)
        np.einsum("aibi->abi", blocks)[:] += by_output.reshape(len(blocks), -1, 1)
        return covariance

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            values = self.values(vector)
            if all(np.isfinite(value).all() for value in values.values()):
                total, slopes = self._summed(values)
                gradient = -vector
                total -= vector[self._spare] @ vector[self._spare] / 2
                for name, slope in slopes.items():
                    at = self._slices[name]
                    prior, gradient[at] = self.parts[name].log_density(vector[at], slope)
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
            for name, part in self.parts.items():
                total += part.log_density(vector[self._slices[name]], 0 * values[name])[0]
        return total if np.isfinite(total) else -np.inf

    def _by_case(self, values: Values) -> list[float]:
        return [self._log_likelihood(values, view, with_gradient=False)[0] for view in self.views]

    def chances(self, values: Values) -> np.ndarray:
        """Of each case, given the other unknowns."""
        return softmax(self._by_case(values))

    def _summed(self, values: Values) -> tuple[float, Values]:
        if len(self.views) == 1:
            return self._log_likelihood(values, self.views[0])
        totals, slopes = zip(*(self._log_likelihood(values, view) for view in self.views))
        total = np.logaddexp.reduce(totals)
        shares = [(np.exp(own - total), by) for own, by in zip(totals, slopes) if own > -np.inf]
        return total, {name: np.sum([w * by[name] for w, by in shares], axis=0) for name in values}

    def _log_likelihood(
        self, values: Values, view: View, *, with_gradient: bool = True
    ) -> tuple[float, Values]:
        inputs = {name: values[name] for name in self.inputs}
        mean, covariance, pull_back = view(inputs) if inputs else view.settled
        covariance = covariance + self.noise(values)
        if Extra.discrepancy_sd in values:
            covariance += (own := self.discrepancy(values, self._among))
        value, alpha, by_covariance = _normal(
            self.y - mean, np.ascontiguousarray(covariance), with_gradient
        )
        if value == -np.inf or not with_gradient:
            return value, {}

        slopes, shape = pull_back(alpha, by_covariance), (len(self.outputs), len(self.known)) * 2
        if Extra.noise in values:
            by_output = np.einsum("aibi->ab", by_covariance.reshape(shape))
            slopes[Extra.noise] = (
                2 * values[Extra.noise] * np.einsum("gab,ab->g", self.patterns, by_output)
            )
        if Extra.discrepancy_sd in values:
            blocks = np.einsum("aiaj->aij", (own * by_covariance).reshape(shape))
            slopes[Extra.discrepancy_sd] = (
                2 * blocks.sum(axis=(1, 2)) / values[Extra.discrepancy_sd]
            )
            slopes[Extra.discrepancy_theta] = -np.tensordot(self._among, blocks.sum(axis=0))
        return value, slopes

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
