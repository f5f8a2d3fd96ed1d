"""The priors of a calibration's unknowns, each as a map from an unconstrained vector.

That vector has ``size`` entries, and is roughly standard normal under the prior. ``values`` maps it
to the unknown. ``log_density`` gives the log prior, and the gradient of that plus a term with a
given slope in the values.
"""

from collections.abc import Hashable
from typing import Any, Protocol

import numpy as np
from scipy.special import expit, log_expit

from ..distributions.distribution import Distribution, from_polyline
from ..inputs.geometry import Geometry
from ..inputs.spaces import DistributionSpace, Interval

_PIECES = 16
PROBABILITIES = (1 - np.cos(np.linspace(0, np.pi, _PIECES + 1))) / 2


class Unknown(Protocol):
    size: int

    def values(self, vector: np.ndarray) -> np.ndarray: ...

    def log_density(self, vector: np.ndarray, slope: np.ndarray) -> tuple[float, np.ndarray]: ...

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray: ...


class UnknownInput(Unknown, Protocol):
    levels: np.ndarray  # Those of its quantiles; a number has one.

    def cell(self, value: np.ndarray) -> Any:
        """One value, as a table of runs holds it."""


def as_unknown(name: Hashable, prior: Any, geometry: Geometry) -> UnknownInput:
    training = geometry.runs
    if name in geometry.log and getattr(prior, "low", 0) < 0:
        raise ValueError(f"{name!r} is on a log scale, so its prior cannot reach below zero.")
    if name in training.distributions:
        if not isinstance(prior, DistributionSpace) or prior.tau == 1:
            raise TypeError(
                f"{name!r} is a distribution: give it a DistributionSpace with tau > 1."
            )
        return Shape(prior)
    if isinstance(prior, Interval):
        return Uniform(prior)
    if getattr(prior, "owner", None) is None:
        raise TypeError(
            f"{name!r} is a number: give it an Interval, or a prior like pm.Beta.dist(2, 2)."
        )
    return FromPyMC(name, prior)


class Number:
    size, levels = 1, np.zeros(1)

    def cell(self, value: np.ndarray) -> float:
        return float(value[0])


class Uniform(Number):
    def __init__(self, interval: Interval) -> None:
        self.interval = interval

    def values(self, vector: np.ndarray) -> np.ndarray:
        return self.interval.low + self.interval.width * expit(2 * vector)

    def log_density(self, vector: np.ndarray, slope: np.ndarray) -> tuple[float, np.ndarray]:
        unit = expit(2 * vector)
        gradient = 1 - 2 * unit + slope * self.interval.width * unit * (1 - unit)
        return 2 * (log_expit(2 * vector[0]) - vector[0]), 2 * gradient

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self.interval.sample(n, rng)[:, None]


class FromPyMC(Number):
    def __init__(self, name: Hashable, dist: Any) -> None:
        from ..inference.pymc_priors import Unconstrained, describe

        try:
            if describe(dist, 1)[0] in ("flat", "HalfFlat"):
                raise ValueError("it must be proper")
        except ValueError as error:
            raise ValueError(f"The prior for {name!r}: {error}.") from None
        self.dist, self._own = dist, Unconstrained({"x": (dist, np.full(1, np.inf))}, jacobian=True)

    def values(self, vector: np.ndarray) -> np.ndarray:
        return self._own.values(vector)

    def log_density(self, vector: np.ndarray, slope: np.ndarray) -> tuple[float, np.ndarray]:
        return self._own.log_density(vector, slope)

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        from ..inference.pymc_priors import pm

        return pm.draw(self.dist, n, random_seed=rng).reshape(n, 1)


class Shape:
    """A distribution, as its quantiles at `PROBABILITIES`.

    The cap gives each piece a least width. The rest of the interval is shared among the pieces
    and the two gaps at the ends, in proportion to the softplus of a smooth Gaussian process. With
    exp in its place, the data would confine the sampler to sharply curved ridges.
    """

    def __init__(self, space: DistributionSpace) -> None:
        self.space, middles = space, (PROBABILITIES[1:] + PROBABILITIES[:-1]) / 2
        at = np.concatenate([[0], middles, [1]])
        apart = np.sqrt(3) * np.abs(at[:, None] - at) / 0.25
        own = np.concatenate([[0.3], np.full(_PIECES, 0.05), [0.3]])
        self._mix = 2 * np.linalg.cholesky((1 + apart) * np.exp(-apart) + np.diag(own))
        self._centre = np.concatenate([[-1], np.zeros(_PIECES), [-1]])
        self._typical = np.concatenate([[0.25], np.full(_PIECES, 1 / _PIECES), [0.25]])
        self._least = space.low + space.width * PROBABILITIES / space.tau
        self._spare = space.width * (1 - 1 / space.tau)
        self.size, self.levels = len(at), PROBABILITIES

    def cell(self, value: np.ndarray) -> Distribution:
        return from_polyline(self.levels, np.maximum.accumulate(value))

    def values(self, vector: np.ndarray) -> np.ndarray:
        sums = (self._typical * np.logaddexp(0, self._centre + self._mix @ vector)).cumsum()
        return self._least + self._spare * sums[:-1] / sums[-1]

    def log_density(self, vector: np.ndarray, slope: np.ndarray) -> tuple[float, np.ndarray]:
        heights = self._centre + self._mix @ vector
        weights = self._typical * np.logaddexp(0, heights)
        by_share = self._spare * np.append(slope[::-1].cumsum()[::-1], 0)
        by_weight = (by_share - weights @ by_share / weights.sum()) / weights.sum()
        by_height = by_weight * self._typical * expit(heights)
        return -vector @ vector / 2, by_height @ self._mix - vector

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return np.array([self.values(z) for z in rng.standard_normal((n, self.size))])


class Scale:
    """Half-normal standard deviations."""

    def __init__(self, scale: np.ndarray) -> None:
        self.scale, self.size = scale, len(scale)

    def values(self, vector: np.ndarray) -> np.ndarray:
        return self.scale * np.exp(vector)

    def log_density(self, vector: np.ndarray, slope: np.ndarray) -> tuple[float, np.ndarray]:
        square = np.exp(2 * vector)
        return (vector - square / 2).sum(), 1 - square + slope * self.values(vector)

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self.scale * np.abs(rng.standard_normal((n, self.size)))


class Rates:
    """Log-normal values of theta, with these medians and a log sd of one."""

    def __init__(self, medians: np.ndarray) -> None:
        self.medians, self.size = medians, len(medians)

    def values(self, vector: np.ndarray) -> np.ndarray:
        return self.medians * np.exp(vector)

    def log_density(self, vector: np.ndarray, slope: np.ndarray) -> tuple[float, np.ndarray]:
        return -vector @ vector / 2, slope * self.values(vector) - vector

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self.values(rng.standard_normal((n, len(self.medians))))
