"""A surrogate at some known inputs, as a differentiable function of the unknown ones."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ..gp.process import Process
from ..inputs.kind import Free, Terms
from ..inputs.runs import Runs
from ..kriging import algebra, lapack
from ..support.compiling import compiled

Values = dict[Hashable, np.ndarray]  # A number, as an array of one, or a vector of quantiles.
PullBack = Callable[[np.ndarray, np.ndarray], Values]


class Field:
    """The mean and covariance of the mixture over the process's draws, which stay as they are.

    `symbolic.expression` is the same in PyTensor. Here the gradient is written out, so that a new
    fit needs no compiling.
    """

    def __init__(
        self, process: Process, inflation: float, known: Runs, free: dict[Hashable, Free]
    ) -> None:
        self._process, self._free, self._size = process, free, len(known)
        self._geometry, self._regressors = process.problem.geometry, process.problem.regressors
        states = [process.state(s) for s in range(len(process))]
        self._factors = np.array([state.factor for state in states])
        self._b = np.array([state.b for state in states])

        self._owners = np.searchsorted(process.data.form.ends, range(self._geometry.size), "right")
        self._across = self._geometry.across(known)
        self._covariates = self._regressors.covariates(known)
        self._u = np.zeros((self._regressors.size, len(known)))
        for name, basis in self._regressors.bases.items():
            if name not in free:
                self._u[self._regressors.slices[name]] = basis.expect(known[name]).T

        among = self._geometry.between(known, known)
        shares = inflation * process.hyper.sigma2 / len(process)
        self._prior: Any = sum(
            w * process.prior_correlation(s, among) for s, w in enumerate(shares)
        )
        unseen = process.problem.unseen(known)
        self._prior += inflation * unseen.T @ unseen
        self._weights = np.outer(shares, process.signs).reshape(-1, 1)

    def __call__(self, values: Values) -> tuple[np.ndarray, np.ndarray, PullBack]:
        """Also a function from gradients in the mean and covariance to those in the values."""
        process, draws = self._process, len(self._process)
        theta, root = process.hyper.theta, process.coefs.root
        terms = {name: own.terms(values[name]) for name, own in self._free.items()}
        squared, u = self._squared(terms), self._regress(terms)

        v, slope = _project(process.data, self._factors, theta, squared, root.T @ u)
        means = (self._b[:, None] @ v)[:, 0] + process.centres @ u
        mean, v = means.mean(axis=0), v.reshape(-1, self._size)
        spread, weighted = means - mean, self._weights * v
        covariance = self._prior - v.T @ weighted + spread.T @ spread / draws

        def pull_back(by_mean: np.ndarray, by_covariance: np.ndarray) -> Values:
            by_means = (by_mean + 2 * spread @ by_covariance) / draws
            by_v = (weighted @ (-2 * by_covariance)).reshape(draws, -1, self._size)
            by_s = _pull_back(self._factors, self._b, slope, by_means, by_v)
            by_squared = np.einsum(
                "sj,sji->ji", theta * self._geometry.weights, by_s[:, self._owners]
            )
            by_u = root @ by_v[:, process.n :].sum(axis=0) + process.centres.T @ by_means
            return {
                name: own.gradient(
                    values[name], terms[name], self._by(name, terms, by_squared, by_u)
                )
                for name, own in self._free.items()
            }

        return mean, covariance, pull_back

    def _squared(self, terms: dict[Hashable, Terms]) -> np.ndarray:
        """The squared distances from the training runs."""
        squared = self._across.copy()
        for name, own in terms.items():
            parts = self._geometry.slices[name]
            squared[parts] = self._geometry.weights[parts, None, None] * own.squared
        return squared

    def _regress(self, terms: dict[Hashable, Terms]) -> np.ndarray:
        u = self._u.copy()
        u[: len(self._regressors.beta)] = self._g(terms)
        for name, own in terms.items():
            if name in self._regressors.slices:
                u[self._regressors.slices[name]] = own.regressors
        return u

    def _g(self, terms: dict[Hashable, Terms]) -> np.ndarray:
        seen = self._covariates | {
            name: own.covariate.repeat(self._size)
            for name, own in terms.items()
            if own.covariate is not None
        }
        in_order = {name: seen[name] for name in self._geometry.inputs if name in seen}
        return self._regressors.numeric(in_order, self._size)

    def _by(
        self, name: Hashable, terms: dict[Hashable, Terms], by_squared: np.ndarray, by_u: np.ndarray
    ) -> Terms:
        """The gradients in one input's terms."""
        by_g = by_u[: len(self._regressors.beta)]
        return Terms(
            squared=by_squared[self._geometry.slices[name]],
            covariate=None if terms[name].covariate is None else self._by_g(name, terms, by_g),
            regressors=by_u[self._regressors.slices.get(name, slice(0))].sum(axis=1),
        )

    def _by_g(self, name: Hashable, terms: dict[Hashable, Terms], by_g: np.ndarray) -> float:
        """The gradient through g, by central differences if g is the user's."""
        if not callable(self._regressors.trend.g):
            beta = self._regressors.beta
            return by_g[beta.index(name)].sum() if name in beta else 0.0
        own, step = terms[name], 1e-6 * self._geometry.scales.get(name, 1.0)
        up = self._g(terms | {name: own._replace(covariate=own.covariate + step)})
        down = self._g(terms | {name: own._replace(covariate=own.covariate - step)})
        return float(((up - down) * by_g).sum() / (2 * step))


@compiled
def _project(
    data: algebra.Data, factors: np.ndarray, theta: np.ndarray, squared: np.ndarray, w: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's `algebra.project`, and the slopes of its correlations."""
    _, n, m = squared.shape
    v = np.empty((len(factors), factors.shape[1], m))
    slope = np.empty((len(factors), len(data.form.ends), n * m))
    for s in range(len(factors)):
        own = algebra.project(data, factors[s], theta[s], squared, w, slope[s])
        algebra.assign(v[s].reshape(-1), 1.0, own.reshape(-1))
    return v, slope


@compiled
def _pull_back(
    factors: np.ndarray, b: np.ndarray, slope: np.ndarray, by_means: np.ndarray, by_v: np.ndarray
) -> np.ndarray:
    """Turn ``by_v`` into the gradient in [r, w], and return that in each factor's s at each run."""
    draws, size, m = by_v.shape
    by_s = np.empty((draws, slope.shape[1], slope.shape[2] // m))
    for s in range(draws):
        for i in range(size):
            for j in range(m):
                by_v[s, i, j] += b[s, i] * by_means[s, j]
        lapack.solve_columns_transposed(factors[s], by_v[s])
        for g in range(by_s.shape[1]):
            for i in range(by_s.shape[2]):
                by_s[s, g, i] = algebra.dot(by_v[s, i], slope[s, g, i * m :])
    return by_s
