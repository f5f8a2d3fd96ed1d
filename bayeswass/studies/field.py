"""A surrogate at the field's known inputs, as a differentiable function of the unknown ones."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from .._runtime import compiled
from ..distributions.tables import Runs, squared_distances
from ..gp import kriging, lapack
from ..gp.process import Process
from ..gp.quantiles import QuantileInput

Values = dict[Hashable, np.ndarray]  # A number, as an array of one, or a vector of quantiles.
PullBack = Callable[[np.ndarray, np.ndarray], Values]


class Field:
    """The mean and covariance of the mixture over the process's draws, which stay as they are.

    This is `gp.expression` with its gradient written out, so that it needs no compiling.
    """

    def __init__(
        self, process: Process, inflation: float, known: Runs, shapes: dict[Hashable, QuantileInput]
    ) -> None:
        self.process, self.known, self.shapes = process, known, shapes
        self.training, self.regressors = process.problem.runs, process.problem.regressors
        states = [process.state(s) for s in range(len(process))]
        self.f, self.b = np.array([s.f for s in states]), np.array([s.b for s in states])
        self.across = squared_distances(self.training, known)
        self.rows = {name: j for j, name in enumerate(self.training.columns)}
        self.u = np.zeros((len(process.problem.u), len(known)))
        for name, at in self.regressors.slices.items():
            if name in known.distributions:
                self.u[at] = self.regressors.bases[name].expect(known.distributions[name]).T
        among = np.zeros((len(self.rows), len(known), len(known)))
        among[[self.rows[name] for name in known.columns]] = squared_distances(known, known)
        share = inflation * process.hyper.sigma2 / len(process)
        self.prior: Any = sum(w * process.prior_correlation(s, among) for s, w in enumerate(share))
        self.weights = np.outer(share, process.signs).reshape(-1, 1)

    def __call__(self, values: Values) -> tuple[np.ndarray, np.ndarray, PullBack]:
        """Also a function from gradients in the mean and covariance to those in the values."""
        process, m, s = self.process, len(self.known), len(self.regressors.beta)
        squared, u, polynomials, gaps = self.across.copy(), self.u.copy(), {}, {}
        for name, value in values.items():
            if shape := self.shapes.get(name):
                polynomials[name] = shape.polynomials(value)
                squared[self.rows[name]] = shape.squared(value)[:, None]
                u[shape.rows] = shape.regressors(polynomials[name])[:, None]
            else:
                gaps[name] = value - self.training.numbers[name]
                squared[self.rows[name]] = gaps[name][:, None] ** 2
        u[:s] = self._g(values)
        theta, root = process.hyper.theta, process.coefs.root
        v, slope = _project(process.data, self.f, theta, squared, root.T @ u)
        means = (self.b[:, None] @ v)[:, 0] + process.centres @ u
        mean, v = means.mean(axis=0), v.reshape(-1, m)
        spread, weighted = means - mean, self.weights * v
        covariance = self.prior - v.T @ weighted + spread.T @ spread / len(process)

        def pull_back(by_mean: np.ndarray, by_covariance: np.ndarray) -> Values:
            by_means = (by_mean + 2 * spread @ by_covariance) / len(process)
            by_v = (weighted @ (-2 * by_covariance)).reshape(len(process), -1, m)
            by_s = _pull_back(self.f, self.b, slope, by_means, by_v)
            by_u = root @ by_v[:, process.n :].sum(axis=0) + process.centres.T @ by_means
            by_squared, gradients = theta.T @ by_s, {}
            for name, value in values.items():
                own = by_squared[self.rows[name]]
                if shape := self.shapes.get(name):
                    by_row = by_u[shape.rows].sum(axis=1)
                    gradients[name] = shape.gradient(value, polynomials[name], own, by_row)
                else:
                    by_trend = self._by_g(values, name, by_u[:s])
                    gradients[name] = np.array([2 * own @ gaps[name] + by_trend])
            return gradients

        return mean, covariance, pull_back

    def _g(self, values: Values) -> np.ndarray:
        m = len(self.known)
        numbers: dict[Hashable, Any] = {
            name: values[name].repeat(m) if name in values else self.known.numbers[name]
            for name in self.training.numbers
        }
        return self.regressors.numeric(numbers, m)

    def _by_g(self, values: Values, name: Hashable, by_g: np.ndarray) -> float:
        """The gradient through g, by central differences if g is the user's."""
        if not callable(self.regressors.trend.g):
            beta = self.regressors.beta
            return by_g[beta.index(name)].sum() if name in beta else 0.0
        step = 1e-6 * np.sqrt(self.process.problem.reach[self.rows[name]])
        up, down = (self._g(values | {name: values[name] + h}) for h in (step, -step))
        return float(((up - down) * by_g).sum() / (2 * step))


@compiled
def _project(
    data: kriging.Data, f: np.ndarray, theta: np.ndarray, squared: np.ndarray, w: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    _, n, m = squared.shape
    v, slope = np.empty((len(f), f.shape[1], m)), np.empty((len(f), n * m))
    for s in range(len(f)):
        own = kriging.project(data, f[s], theta[s], squared, w, slope[s])
        kriging.assign(v[s].reshape(-1), 1.0, own.reshape(-1))
    return v, slope


@compiled
def _pull_back(
    f: np.ndarray, b: np.ndarray, slope: np.ndarray, by_means: np.ndarray, by_v: np.ndarray
) -> np.ndarray:
    """Turn ``by_v`` into the gradient in [r, w], and return that in each training run's s."""
    draws, size, m = by_v.shape
    by_s = np.empty((draws, slope.shape[1] // m))
    for s in range(draws):
        for i in range(size):
            for j in range(m):
                by_v[s, i, j] += b[s, i] * by_means[s, j]
        lapack.solve(f[s], by_v[s], np.bool_(False), np.bool_(True))
        for i in range(by_s.shape[1]):
            by_s[s, i] = kriging.dot(by_v[s, i], slope[s, i * m :])
    return by_s
