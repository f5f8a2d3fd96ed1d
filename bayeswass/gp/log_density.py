"""The log density as a function of one unconstrained vector, for an optimiser or a sampler."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..kriging.algebra import KrigingData
from ..kriging.marginal_likelihood import log_density
from ..support.threads import blocks, parallel
from .hyperparameters import Hyperparameters
from .latent import LatentGP
from .options import Method
from .priors import COEFFICIENTS, FLAT

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

    from ..inference.pymc_priors import Unconstrained


class LogDensity:
    """The likelihood (method "mle"), or the posterior to maximise ("map") or sample ("nuts").

    Only "nuts" has the Jacobian, and integrates all the coefficients out; the others integrate out
    those of a learned alpha. A *point* holds the coordinates of `kriging.marginal_likelihood`. A
    *vector* holds those of them whose priors are built in, and then PyMC's own coordinates for any
    others.
    """

    def __init__(self, gp: LatentGP, method: Method) -> None:
        self.gp, self.method = gp, method
        self._natural: dict[tuple[float, bytes], np.ndarray] = {}  # From `value`.
        priors = dict.fromkeys(gp.priors, FLAT) if method == "mle" else gp.priors
        self.data = _learned_first(
            gp.data(gp.flat_coefficients if method == "mle" else gp.prior_coefficients)
        )
        self._integrated = (
            len(self.data.groups) if method == "nuts" else int((self.data.groups >= 0).sum())
        )

        positive = [name for name in priors if name not in COEFFICIENTS]
        tables = [
            priors[name].table(gp.sizes[name], jacobian=method == "nuts") for name in positive
        ]
        self.priors = np.ascontiguousarray(np.vstack(tables))

        names = positive + [name for name in priors if name in COEFFICIENTS]
        other = {name: priors[name].dist for name in names if priors[name].family == "other"}
        self._is_other = np.repeat([n in other for n in names], [gp.sizes[n] for n in names])
        self.built_in = ~self._is_other[: len(self.priors)]
        self.other = self._unconstrained(other) if other else None

        # Noise that is known, or that replicates pin down, would be bent into a ridge by the shift.
        is_pinned = gp.se.any() or self.data.within_df > 0
        shifted = not (is_pinned or "sigma2" in other or "noise" in other)
        self.reference = (0.01 * gp.y_scale) ** 2 if shifted else 0.0

    def start(self, log_theta: np.ndarray, log_ratio: float) -> np.ndarray:
        """A vector near these values; the ratio is that of the noise's variance to sigma2."""
        scale = np.log(self.gp.y_scale)
        variances = [0.0, log_ratio] if self.reference else [2 * scale, scale + log_ratio / 2]
        alphas = np.repeat([-1, np.log(2)], self.gp.sizes["alpha_scale"])
        point = np.concatenate([log_theta, variances[: 1 + self.gp.sizes["noise"]], alphas])
        if self.other is None:
            return point
        values = np.append(np.exp(point), self._least_squares())[self._is_other]
        return np.append(point[self.built_in], self.other.near(values))

    def near(self, hyper: Hyperparameters) -> np.ndarray:
        """A vector near the first of these values."""
        theta, sigma2, noise, *alphas = (np.log(np.clip(x[0], 1e-300, None)) for x in hyper[:5])
        vector = self.start(theta, max(2 * noise - sigma2, -25))
        if self.other is None:
            later = np.hstack([sigma2, [noise][: self.gp.sizes["noise"]], *alphas])
            first = 1 + self.gp.sizes["noise"] if self.reference else 0
            vector[len(theta) + first :] = later[first:]
        return vector.clip(*self.bounds().T)

    def bounds(self) -> np.ndarray:
        """Limits where the likelihood is flat to rounding error, or a prior would overflow."""
        features = self.gp.geometry.size
        centre = self.start(-np.log(self.gp.geometry.mean_squared), 0.0)
        bounds = centre[:, None] + np.array([-60.0, 60.0])
        if self.other is not None:
            bounds[self.built_in.sum() :] = -np.inf, np.inf
        if self.method == "mle":
            bounds[:features] = centre[:features, None] + [-25, 18]
            count = self.gp.sizes["alpha_scale"]
            bounds[features] = centre[features] + np.array([-35 - 10 * count, 25])
            if self.reference and not count:  # The shift has put sigma2 at its best value.
                bounds[features] = 0
            bounds[features + 1 :] = centre[features + 1 :, None] + [-30, 15]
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
            point,
            self._without_sampled_trend(sampled),
            self.priors,
            self.reference,
            self._integrated,
            np.True_,
        )
        if self.other is None:
            return value, gradient
        if not np.isfinite(value):
            return -np.inf, np.zeros(len(vector))
        by_value = np.append(gradient * np.exp(-point), -self.gp.u @ by_y)
        prior, by_other = self.other.log_density(
            self._other_coordinates(vector), by_value[self._is_other]
        )
        return value + prior, np.append(gradient[self.built_in], by_other)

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
        features = len(self.data.pairs)
        logs = np.empty((len(vectors), len(self.priors)))
        sampled = np.zeros((len(vectors), len(self.gp.u)))

        def fill(block: slice) -> None:
            for s in range(block.start, block.stop):
                point, coefficients = self._split(vectors[s])
                if (key := (self.reference, point.tobytes())) in self._natural:
                    point = self._natural[key]
                elif self.reference:
                    point = log_density(
                        point,
                        self._without_sampled_trend(coefficients),
                        self.priors,
                        self.reference,
                        self._integrated,
                        np.False_,
                    )[3]
                logs[s] = point
                sampled[s] = 0 if coefficients is None else coefficients

        parallel(fill, blocks(len(vectors), 16), worth=len(self.gp.y) > 60)
        theta, sigma2, noise, alphas = np.hsplit(
            np.exp(logs), [features, features + 1, features + 1 + self.gp.sizes["noise"]]
        )
        scale, decay = (half.copy() for half in np.hsplit(alphas, 2))
        return Hyperparameters(
            theta.copy(), sigma2.sum(axis=1), noise.sum(axis=1), scale, decay, sampled
        )

    def _unconstrained(self, other: dict[str, TensorVariable]) -> Unconstrained:
        """The priors that PyMC evaluates. A coefficient moves on the scale of the data."""
        from ..inference.pymc_priors import Unconstrained

        steps = np.linalg.norm(self.gp.flat_coefficients.root, axis=1)
        steps[steps == 0] = np.inf
        caps = {name: np.full(size, np.inf) for name, size in self.gp.sizes.items()}
        caps["beta"], caps["gamma"] = np.split(steps, [self.gp.sizes["beta"]])
        capped = {name: (dist, caps[name]) for name, dist in other.items()}
        return Unconstrained(capped, jacobian=self.method == "nuts")

    def _least_squares(self) -> np.ndarray:
        flat = self.gp.flat_coefficients
        data = self.gp.data(flat)
        return flat.centre + flat.root @ np.linalg.lstsq(data.regressors.T, data.y)[0]

    def _other_coordinates(self, vector: np.ndarray) -> np.ndarray:
        return vector[self.built_in.sum() :]

    def _split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The point, and the sampled coefficients."""
        if self.other is None:
            return vector, None
        size, values = len(self.priors), np.zeros(len(self._is_other))
        values[self._is_other] = self.other.values(self._other_coordinates(vector))
        with np.errstate(all="ignore"):
            point = np.log(values[:size])
        point[self.built_in] = vector[: self.built_in.sum()]
        return point, values[size:]

    def _without_sampled_trend(self, sampled: np.ndarray | None) -> KrigingData:
        """The data with the sampled part of the trend taken off the response."""
        if sampled is None:
            return self.data
        return self.data._replace(y=self.data.y - sampled @ self.gp.u)


def _learned_first(data: KrigingData) -> KrigingData:
    order = np.argsort(data.groups < 0, kind="stable")
    names = "regressors", "precision", "groups", "log_orders"
    return data._replace(**{name: getattr(data, name)[order] for name in names})
