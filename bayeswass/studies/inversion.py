"""The posterior density of a calibration, and its modes."""

from collections.abc import Hashable, Mapping
from enum import Enum
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from ..inference.modes import climb, rivals
from ..inputs.columns import standard_errors
from ..inputs.runs import Runs
from ..kriging import kernels
from ..support import checks
from ..surrogates.field import Values
from ..surrogates.protocol import Surrogate
from .unknowns import PROBABILITIES, Rates, Scale, Shape, Unknown, as_unknown

_DRAWS, _DRAWS_FOR_SHAPES = 24, 8  # Of the hyperparameters. A shape needs ten times the steps.
_CANDIDATES, _CLIMBS = 64, 8


class Extra(Enum):
    """The unknowns that are not inputs."""

    noise = "noise"
    discrepancy_sd = "discrepancy_sd"
    discrepancy_theta = "discrepancy_theta"


class Inversion:
    """``y ~ Normal(surrogate's mean, its covariance + discrepancy + noise)``, times the priors.

    Its argument is a vector that is roughly standard normal under the priors.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        known: Runs,
        y: np.ndarray,
        priors: Mapping[Hashable, Any],
        *,
        noise: Any,
        discrepancy: bool | float,
        surrogate_error: bool,
    ) -> None:
        self.known, self.y, self.surrogate_error = known, y, surrogate_error
        self.geometry, self.inputs = surrogate.geometry, list(priors)
        self.parts: dict[Hashable, Unknown] = {
            name: as_unknown(name, prior, self.geometry.runs) for name, prior in priors.items()
        }
        self.shapes = {name: part for name, part in self.parts.items() if isinstance(part, Shape)}
        self.ensemble = surrogate.ensemble(_DRAWS_FOR_SHAPES if self.shapes else _DRAWS)
        self.free = {name: self.ensemble.free(name, PROBABILITIES) for name in priors}
        self.field = self.ensemble.field(known, self.free)
        self._known_parts = self.geometry.parts_of(known.columns)
        self.among = self.distances(known)
        self.se2, sd = np.zeros(len(y)), self.ensemble.spread
        if isinstance(noise, str):
            checks.choice(noise, "noise, unless None or a standard deviation,", ["estimate"])
            self.parts[Extra.noise] = Scale(sd)
        elif noise is not None:
            self.se2 = standard_errors(noise, known.index) ** 2
        self.jitter = 1e-12 * (self.field.prior.trace() + sd**2)
        if discrepancy:
            scale = sd / 4 if discrepancy is True else discrepancy
            self.parts[Extra.discrepancy_sd] = Scale(float(scale))
            reach = self.geometry.reach[self._known_parts]
            self.parts[Extra.discrepancy_theta] = Rates(0.5 / reach)
        ends = np.cumsum([0, *(part.size for part in self.parts.values())])
        self._slices = {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.parts)}
        self.size = int(ends[-1])

    def distances(self, known: Runs) -> np.ndarray:
        """Squared, among these runs, for each part of the known inputs."""
        return self.geometry.between(known, known)[self._known_parts]

    def values(self, vector: np.ndarray) -> Values:
        return {name: part.values(vector[self._slices[name]]) for name, part in self.parts.items()}

    def discrepancy(self, values: Values, among: np.ndarray) -> np.ndarray:
        """Its covariance: a Gaussian kernel over the known inputs."""
        if Extra.discrepancy_sd not in values:
            return np.zeros(among.shape[1:])
        theta, gaussian = values[Extra.discrepancy_theta], kernels.Form.of("gaussian", [len(among)])
        shape = kernels.correlation(theta, among, gaussian, at_zero=1.0)
        return values[Extra.discrepancy_sd] ** 2 * shape

    def noise_variance(self, values: Values) -> np.ndarray:
        return self.se2 + values.get(Extra.noise, 0.0) ** 2

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            values = self.values(vector)
            if all(np.isfinite(value).all() for value in values.values()):
                total, slopes = self._log_likelihood(values)
                gradient = np.zeros(len(vector))
                for name, slope in slopes.items():
                    at = self._slices[name]
                    prior, gradient[at] = self.parts[name].log_density(vector[at], slope)
                    total += prior
                if np.isfinite(total + gradient.sum()):
                    return total, gradient
        return -np.inf, np.zeros(len(vector))

    def _log_likelihood(self, values: Values) -> tuple[float, Values]:
        mean, covariance, pull_back = self.field({name: values[name] for name in self.inputs})
        own, m = self.discrepancy(values, self.among), len(self.y)
        covariance = self.surrogate_error * covariance + own
        covariance.flat[:: m + 1] += self.noise_variance(values) + self.jitter
        factor, failed = dpotrf(covariance)
        if failed:
            return -np.inf, {}
        inverse = dpotrs(factor, np.eye(m))[0]
        alpha = dpotrs(factor, self.y - mean)[0]
        by_covariance = (alpha[:, None] * alpha - inverse) / 2
        slopes = pull_back(alpha, self.surrogate_error * by_covariance)
        if Extra.noise in values:
            slopes[Extra.noise] = 2 * values[Extra.noise] * by_covariance.trace()
        if Extra.discrepancy_sd in values:
            own *= by_covariance
            slopes[Extra.discrepancy_sd] = 2 * own.sum() / values[Extra.discrepancy_sd]
            slopes[Extra.discrepancy_theta] = -np.tensordot(self.among, own)
        return -alpha @ (self.y - mean) / 2 - np.log(factor.diagonal()).sum(), slopes

    def modes(self, rng: np.random.Generator) -> list[np.ndarray]:
        """The best mode found, then its rivals, from the most promising draws of the prior."""
        candidates = rng.standard_normal((_CANDIDATES, self.size))
        candidates = candidates[np.argsort([-self(vector)[0] for vector in candidates])]
        bounds = np.tile([-np.inf, np.inf], (self.size, 1))
        starts = [*candidates[: _CLIMBS // 2], *candidates[_CLIMBS::_CLIMBS][: _CLIMBS // 2]]
        return [
            mode.vector for mode in rivals([climb(self, x, bounds, len(self.y)) for x in starts])
        ]
