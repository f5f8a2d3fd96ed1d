"""The log density as a function of one unconstrained vector, for an optimiser or a sampler."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._runtime import blocks, parallel
from .kriging import Data
from .likelihood import log_density
from .priors import COEFFICIENTS, FLAT
from .problem import Problem


class Hyperparameters(NamedTuple):
    """One row for each of S draws."""

    theta: np.ndarray  # (S, inputs)
    sigma2: np.ndarray
    noise: np.ndarray  # The estimated sd, or zero.
    sampled: np.ndarray  # (S, coefficients): those with priors that are not Gaussian, else zero.


class Target:
    """The likelihood (``goal="mle"``), or the posterior to maximise ("map") or sample ("nuts").

    Only "nuts" has the Jacobian, and integrates the coefficients out. A vector holds the
    coordinates of `likelihood` whose priors are built in, then PyMC's own for any other priors.
    """

    def __init__(self, problem: Problem, goal: str) -> None:
        self.problem, self.goal, self.integrate = problem, goal, goal == "nuts"
        priors = dict.fromkeys(problem.priors, FLAT) if goal == "mle" else problem.priors
        self.data = problem.data(problem.flat if goal == "mle" else problem.prior)
        sizes = {name: problem.sizes[name] for name in priors}
        positive = [name for name in priors if name not in COEFFICIENTS]
        tables = [priors[name].table(sizes[name], self.integrate) for name in positive]
        self.priors = np.ascontiguousarray(np.vstack(tables))
        other = {name: prior.dist for name, prior in priors.items() if prior.family == "other"}
        shift = not (problem.se.any() or "sigma2" in other or "noise" in other)
        self.reference = (0.01 * problem.spread) ** 2 if shift else 0.0

        order = positive + [name for name in priors if name in COEFFICIENTS]
        self._is_other = np.array([name in other for name in order for _ in range(sizes[name])])
        self.built_in = ~self._is_other[: len(self.priors)]
        self.other = None
        if other:
            from .pymc_priors import Unconstrained

            # The coefficients start from least squares, and move on the scale of the data.
            rows, flat = problem.data(problem.flat).rows, problem.flat
            self._fitted = flat.centre + flat.root @ np.linalg.lstsq(rows[:-1].T, rows[-1])[0]
            steps = np.linalg.norm(flat.root, axis=1)
            caps = dict(
                zip(
                    COEFFICIENTS,
                    np.split(np.where(steps > 0, steps, np.inf), [problem.sizes["beta"]]),
                )
            )
            every = {
                name: (other[name], caps.get(name, np.full(sizes[name], np.inf)))
                for name in order
                if name in other
            }
            self.other = Unconstrained(every, jacobian=self.integrate)

    def start(self, log_theta: np.ndarray, log_ratio: float) -> np.ndarray:
        """A vector near these values; the ratio is that of the noise's variance to sigma2."""
        scale = np.log(self.problem.spread)
        rest = [0.0, log_ratio] if self.reference else [2 * scale, scale + log_ratio / 2]
        point = np.append(log_theta, rest)[: len(self.priors)]
        if self.other is None:
            return point
        values = np.append(np.exp(point), self._fitted)[self._is_other]
        return np.append(point[self.built_in], self.other.near(values))

    def recentre(self, modes: list[np.ndarray]) -> list[np.ndarray]:
        """Measure the shift's Q^2 at the first mode's sigma2, and give the modes in those terms."""
        if not self.reference:
            return modes
        moved, at = np.array(modes), self.built_in[: len(self.data.pairs)].sum()
        sigma2 = self.hyperparameters(moved).sigma2
        self.reference = float(sigma2[0])
        moved[:, at] += np.log(sigma2 / self.hyperparameters(moved).sigma2)
        return list(moved)

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        p = len(self.priors)
        point, sampled = self._split(vector)
        out = np.zeros(2 * p + len(self.problem.y))
        value = log_density(
            point, self._less(sampled), self.priors, self.reference, self.integrate, out
        )
        gradient = out[p : 2 * p]
        if self.other is None:
            return value, gradient
        if not np.isfinite(value):
            return -np.inf, np.zeros(len(vector))
        by_value = np.append(gradient * np.exp(-point), -self.problem.u @ out[2 * p :])
        prior, by_own = self.other.log_density(self._tail(vector), by_value[self._is_other])
        return value + prior, np.append(gradient[self.built_in], by_own)

    def hyperparameters(self, vectors: np.ndarray) -> Hyperparameters:
        d, n = len(self.data.pairs), len(self.problem.y)
        natural = np.full((len(vectors), d + 2), -np.inf)
        sampled = np.zeros((len(vectors), len(self.problem.u)))

        def fill(part: slice) -> None:
            for s in range(part.start, part.stop):
                point, own = self._split(vectors[s])
                natural[s, : len(point)], sampled[s] = point, 0 if own is None else own
                if self.reference:
                    out = natural[s, : len(point)]
                    log_density(point, self._less(own), self.priors, self.reference, False, out)

        parallel(fill, blocks(len(vectors), 64), worth=n > 60)
        theta, rest = np.exp(natural[:, :d]), np.exp(natural[:, d:].T)
        return Hyperparameters(theta, rest[0].copy(), rest[1].copy(), sampled)

    def _tail(self, vector: np.ndarray) -> np.ndarray:
        return vector[self.built_in.sum() :]

    def _split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The coordinates of `likelihood`, and the sampled coefficients."""
        if self.other is None:
            return vector, None
        p, values = len(self.priors), np.zeros(len(self._is_other))
        values[self._is_other] = self.other.values(self._tail(vector))
        with np.errstate(all="ignore"):
            point = np.log(values[:p])
        point[self.built_in] = vector[: self.built_in.sum()]
        return point, values[p:]

    def _less(self, sampled: np.ndarray | None) -> Data:
        return self.data if sampled is None else less(self.data, sampled @ self.problem.u)


def less(data: Data, trend: np.ndarray) -> Data:
    """The data with a known part of the trend taken off the response."""
    rows = data.rows.copy()
    rows[-1] -= trend
    return data._replace(rows=rows)
