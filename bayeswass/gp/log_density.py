"""The log density as a function of one unconstrained vector, for an optimiser or a sampler."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..kriging.algebra import KrigingData
from ..kriging.marginal_likelihood import log_density
from ..support.threads import blocks, parallel
from .latent import Problem
from .priors import COEFFICIENTS, FLAT


class Hyperparameters(NamedTuple):
    """One row for each of S draws."""

    theta: np.ndarray  # (S, parts)
    sigma2: np.ndarray
    noise: np.ndarray  # The estimated sd, or zero.
    alpha_scale: np.ndarray  # (S, learned alphas)
    alpha_decay: np.ndarray
    sampled: np.ndarray  # (S, coefficients): those with priors that are not Gaussian, else zero.

    def take(self, draws: np.ndarray) -> Hyperparameters:
        return Hyperparameters(*(values[draws] for values in self))


class Target:
    """The likelihood (``goal="mle"``), or the posterior to maximise ("map") or sample ("nuts").

    Only "nuts" has the Jacobian, and integrates all the coefficients out; the others integrate out
    those of a learned alpha. A *point* holds the coordinates of `kriging.marginal_likelihood`. A *vector*
    holds those of them whose priors are built in, and then PyMC's own coordinates for any others.
    """

    def __init__(self, problem: Problem, goal: str) -> None:
        self.problem, self.goal = problem, goal
        self._natural: dict[tuple[float, bytes], np.ndarray] = {}  # From `value`.
        priors = dict.fromkeys(problem.priors, FLAT) if goal == "mle" else problem.priors
        self.data = _learned_first(problem.data(problem.flat if goal == "mle" else problem.prior))
        self._integrated = int(((self.data.groups >= 0) | (goal == "nuts")).sum())

        positive = [name for name in priors if name not in COEFFICIENTS]
        tables = [
            priors[name].table(problem.sizes[name], jacobian=goal == "nuts") for name in positive
        ]
        self.priors = np.ascontiguousarray(np.vstack(tables))

        names = positive + [name for name in priors if name in COEFFICIENTS]
        other = {name: priors[name].dist for name in names if priors[name].family == "other"}
        self._is_other = np.repeat([n in other for n in names], [problem.sizes[n] for n in names])
        self.built_in = ~self._is_other[: len(self.priors)]
        self.other = self._unconstrained(other) if other else None

        # Noise that is known, or that replicates pin down, would be bent into a ridge by the shift.
        is_pinned = problem.se.any() or self.data.within_df > 0
        shifted = not (is_pinned or "sigma2" in other or "noise" in other)
        self.reference = (0.01 * problem.spread) ** 2 if shifted else 0.0

    def start(self, log_theta: np.ndarray, log_ratio: float) -> np.ndarray:
        """A vector near these values; the ratio is that of the noise's variance to sigma2."""
        scale = np.log(self.problem.spread)
        rest = [0.0, log_ratio] if self.reference else [2 * scale, scale + log_ratio / 2]
        alphas = np.repeat([-1, np.log(2)], self.problem.sizes["alpha_scale"])
        point = np.concatenate([log_theta, rest[: 1 + self.data.noisy], alphas])
        if self.other is None:
            return point
        values = np.append(np.exp(point), self._least_squares())[self._is_other]
        return np.append(point[self.built_in], self.other.near(values))

    def bounds(self) -> np.ndarray:
        """Limits where the likelihood is flat to rounding error, or a prior would overflow."""
        parts = self.problem.geometry.size
        centre = self.start(-np.log(self.problem.geometry.mean_squared), 0.0)
        bounds = centre[:, None] + np.array([-60.0, 60.0])
        if self.other is not None:
            bounds[self.built_in.sum() :] = -np.inf, np.inf
        if self.goal == "mle":
            bounds[:parts] = centre[:parts, None] + [-25, 18]
            count = self.problem.sizes["alpha_scale"]
            bounds[parts] = centre[parts] + np.array([-35 - 10 * count, 25])
            if self.reference and not count:  # The shift has put sigma2 at its best value.
                bounds[parts] = 0
            bounds[parts + 1 :] = centre[parts + 1 :, None] + [-30, 15]
            if count:
                bounds[-2 * count :] = np.repeat([[-20, 6], np.log([0.5, 8])], count, axis=0)
        return bounds

    def recentre(self, modes: list[np.ndarray]) -> list[np.ndarray]:
        """Measure the shift's Q^2 at the first mode's sigma2, and give the modes in those terms."""
        if not self.reference:
            return modes
        moved, place = np.array(modes), self.built_in[: len(self.data.pairs)].sum()
        sigma2 = self.hyperparameters(moved).sigma2
        self.reference = float(sigma2[0])
        moved[:, place] += np.log(sigma2 / self.hyperparameters(moved).sigma2)
        return list(moved)

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        point, sampled = self._split(vector)
        value, gradient, by_y, _ = log_density(
            point, self._less(sampled), self.priors, self.reference, self._integrated, np.True_
        )
        if self.other is None:
            return value, gradient
        if not np.isfinite(value):
            return -np.inf, np.zeros(len(vector))
        by_value = np.append(gradient * np.exp(-point), -self.problem.u @ by_y)
        prior, by_own = self.other.log_density(self._tail(vector), by_value[self._is_other])
        return value + prior, np.append(gradient[self.built_in], by_own)

    def value(self, vector: np.ndarray) -> float:
        """The log density alone, for a third of the work."""
        if self.other is not None:
            return self(vector)[0]
        value, _, _, logs = log_density(
            vector, self.data, self.priors, self.reference, self._integrated, np.False_
        )
        self._natural[self.reference, vector.tobytes()] = logs
        return value

    def hyperparameters(self, vectors: np.ndarray) -> Hyperparameters:
        parts = len(self.data.pairs)
        logs = np.empty((len(vectors), len(self.priors)))
        sampled = np.zeros((len(vectors), len(self.problem.u)))

        def fill(block: slice) -> None:
            for s in range(block.start, block.stop):
                point, own = self._split(vectors[s])
                if (key := (self.reference, point.tobytes())) in self._natural:
                    point = self._natural[key]
                elif self.reference:
                    point = log_density(
                        point,
                        self._less(own),
                        self.priors,
                        self.reference,
                        self._integrated,
                        np.False_,
                    )[3]
                logs[s] = point
                sampled[s] = 0 if own is None else own

        parallel(fill, blocks(len(vectors), 16), worth=len(self.problem.y) > 60)
        theta, sigma2, noise, alphas = np.hsplit(
            np.exp(logs), [parts, parts + 1, parts + 1 + self.data.noisy]
        )
        scale, decay = (own.copy() for own in np.hsplit(alphas, 2))
        return Hyperparameters(
            theta.copy(), sigma2.sum(axis=1), noise.sum(axis=1), scale, decay, sampled
        )

    def _unconstrained(self, other: dict[str, Any]) -> Any:
        """The priors that PyMC evaluates. A coefficient moves on the scale of the data."""
        from ..inference.pymc_priors import Unconstrained

        steps = np.linalg.norm(self.problem.flat.root, axis=1)
        steps[steps == 0] = np.inf
        caps = {name: np.full(size, np.inf) for name, size in self.problem.sizes.items()}
        caps["beta"], caps["gamma"] = np.split(steps, [self.problem.sizes["beta"]])
        capped = {name: (dist, caps[name]) for name, dist in other.items()}
        return Unconstrained(capped, jacobian=self.goal == "nuts")

    def _least_squares(self) -> np.ndarray:
        flat = self.problem.flat
        data = self.problem.data(flat)
        return flat.centre + flat.root @ np.linalg.lstsq(data.regressors.T, data.y)[0]

    def _tail(self, vector: np.ndarray) -> np.ndarray:
        return vector[self.built_in.sum() :]

    def _split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The point, and the sampled coefficients."""
        if self.other is None:
            return vector, None
        size, values = len(self.priors), np.zeros(len(self._is_other))
        values[self._is_other] = self.other.values(self._tail(vector))
        with np.errstate(all="ignore"):
            point = np.log(values[:size])
        point[self.built_in] = vector[: self.built_in.sum()]
        return point, values[size:]

    def _less(self, sampled: np.ndarray | None) -> KrigingData:
        """The data with the sampled part of the trend taken off the response."""
        if sampled is None:
            return self.data
        return self.data._replace(y=self.data.y - sampled @ self.problem.u)


def _learned_first(data: KrigingData) -> KrigingData:
    order = np.argsort(data.groups < 0, kind="stable")
    names = "regressors", "precision", "groups", "log_orders"
    return data._replace(**{name: getattr(data, name)[order] for name in names})
