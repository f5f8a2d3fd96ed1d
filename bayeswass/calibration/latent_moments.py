"""Latent processes at some known inputs, as a differentiable function of the unknown ones."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from ..gp.conditional import ConditionalGP
from ..gp.local_inflation import LocalInflations
from ..inputs.kind import InputTerms
from ..inputs.runs import Runs
from ..kriging import algebra, lapack
from ..kriging.kernels import KernelSpec, correlations
from ..support.compiling import compiled

Values = dict[Hashable, np.ndarray]  # A number, as an array of one, or a vector of quantiles.
PullBack = Callable[[np.ndarray, np.ndarray], Values]

_FEW_COLUMNS = 6


class _Draws:
    """One process's draws, in the arguments of the compiled functions."""

    def __init__(
        self, conditional: ConditionalGP, variance_factor: float, among: np.ndarray
    ) -> None:
        factorisations = [conditional.factorisation(s) for s in range(len(conditional))]
        shares = variance_factor * conditional.scale2 / len(conditional)
        (self.kernel, self.ends), self.jitter = (
            conditional.data.kernel_spec,
            conditional.data.jitter,
        )
        self.arrays = (
            np.array([factorisation.factor for factorisation in factorisations]),
            np.array([factorisation.b for factorisation in factorisations]),
            np.ascontiguousarray(conditional.hyper.theta),
            np.ascontiguousarray(conditional.coefficient_prior.root),
            np.ascontiguousarray(conditional.centres),
            shares,
        )
        correlations = [conditional.prior_correlation(s, among) for s in range(len(shares))]
        self.prior = np.tensordot(shares, correlations, 1)


class LatentMoments:
    """The mean and covariance of the mixture over each process's draws, which stay as they are.

    The processes have the same runs and regressors, and each comes with a factor on its covariance.
    ``grids`` has the levels of each unknown input's quantiles. `symbolic.expression` is the same in
    PyTensor. Here the gradient is written out, so that a new fit needs no compiling.
    """

    def __init__(
        self,
        processes: Sequence[tuple[ConditionalGP, float]],
        known: Runs,
        grids: dict[Hashable, np.ndarray],
    ) -> None:
        gp, self._size = processes[0][0].gp, len(known)
        self._geometry, self._regressors = gp.geometry, gp.regressors
        self._free = {
            name: gp.geometry.inputs[name].free(gp.regressors.bases.get(name), grid)
            for name, grid in grids.items()
        }
        self._to_training = self._geometry.from_training(known)
        self._covariates = self._regressors.covariates(known)
        self._u = np.zeros((self._regressors.size, len(known)))
        for name, basis in self._regressors.bases.items():
            if name not in grids:
                self._u[self._regressors.slices[name]] = basis.expect(known[name]).T
        self._moves_g = len(self._covariates) < len(self._regressors.covariates(gp.geometry.runs))
        if not self._moves_g:
            self._u[: len(self._regressors.beta)] = self._g({})

        among, sds = self._geometry.between(known, known), gp.extrapolation_sds(known) / gp.y_scale
        self._draws = [_Draws(*process, among) for process in processes]
        scales = [factor * conditional.gp.y_scale**2 for conditional, factor in processes]
        self._extrapolation = np.multiply.outer(scales, sds.T @ sds)
        inflations = [*filter(None, (each.gp.local_inflation for each, _ in processes))]
        self._inflations = LocalInflations(inflations) if inflations else None

    def __call__(self, values: Values) -> tuple[np.ndarray, np.ndarray, PullBack]:
        """A row for each process. Also a map from the gradients in both to those in the values."""
        terms = {name: free.terms(values[name]) for name, free in self._free.items()}
        squared, u = self._squared(terms), self._regress(terms)
        found = [
            _moments(each.kernel, each.ends, each.jitter, *each.arrays, each.prior, squared, u)
            for each in self._draws
        ]
        means, within, between = (np.array([each[j] for each in found]) for j in range(3))
        inflation: np.ndarray | float = 1.0
        if self._inflations:
            factors, pull_back_factors = self._inflations(squared)
            inflation = factors[:, :, None] * factors[:, None]

        def pull_back(by_means: np.ndarray, by_covariances: np.ndarray) -> Values:
            by_squared, by_u = np.zeros(squared.shape[:2]), np.zeros(u.shape)
            gradients = map(
                np.ascontiguousarray, (by_means, by_covariances, inflation * by_covariances)
            )
            for k, (by_mean, by_between, by_within) in enumerate(zip(*gradients)):
                each, by = self._draws[k], (by_mean, by_between, by_within)
                _pull_back(each.ends, *each.arrays, *found[k][3:], *by, by_squared, by_u)
            if self._inflations:
                by_factors = 2 * (by_covariances * within) @ factors[..., None]
                by_squared += pull_back_factors(by_factors[..., 0])
            by_squared *= self._geometry.weights[:, None]
            return {
                name: free.gradient(
                    values[name], terms[name], self._by(name, terms, by_squared, by_u)
                )
                for name, free in self._free.items()
            }

        return means, inflation * within + between + self._extrapolation, pull_back

    def _squared(self, terms: dict[Hashable, InputTerms]) -> np.ndarray:
        """The squared distances from the training runs."""
        squared = self._to_training.copy()
        for name, term in terms.items():
            features = self._geometry.slices[name]
            squared[features] = self._geometry.weights[features, None, None] * term.squared
        return squared

    def _regress(self, terms: dict[Hashable, InputTerms]) -> np.ndarray:
        u = self._u.copy()
        if self._moves_g:
            u[: len(self._regressors.beta)] = self._g(terms)
        for name, term in terms.items():
            if name in self._regressors.slices:
                u[self._regressors.slices[name]] = term.regressors
        return u

    def _g(self, terms: dict[Hashable, InputTerms]) -> np.ndarray:
        seen = self._covariates | {
            name: term.covariate.repeat(self._size)
            for name, term in terms.items()
            if term.covariate is not None
        }
        in_order = {name: seen[name] for name in self._geometry.inputs if name in seen}
        return self._regressors.numeric(in_order, self._size)

    def _by(
        self,
        name: Hashable,
        terms: dict[Hashable, InputTerms],
        by_squared: np.ndarray,
        by_u: np.ndarray,
    ) -> InputTerms:
        """The gradients in one input's terms."""
        by_g = by_u[: len(self._regressors.beta)]
        return InputTerms(
            squared=by_squared[self._geometry.slices[name]],
            covariate=None if terms[name].covariate is None else self._by_g(name, terms, by_g),
            regressors=by_u[self._regressors.slices.get(name, slice(0))].sum(axis=1),
        )

    def _by_g(self, name: Hashable, terms: dict[Hashable, InputTerms], by_g: np.ndarray) -> float:
        """The gradient through g, by central differences if g is the user's."""
        if not callable(self._regressors.trend.g):
            beta = self._regressors.beta
            return by_g[beta.index(name)].sum() if name in beta else 0.0
        term, step = terms[name], 1e-6 * self._geometry.scales.get(name, 1.0)
        up = self._g(terms | {name: term._replace(covariate=term.covariate + step)})
        down = self._g(terms | {name: term._replace(covariate=term.covariate - step)})
        return float(((up - down) * by_g).sum() / (2 * step))


@compiled
def _moments(
    kernel: int,
    ends: np.ndarray,
    jitter: float,
    factors: np.ndarray,
    b: np.ndarray,
    theta: np.ndarray,
    root: np.ndarray,
    centres: np.ndarray,
    shares: np.ndarray,
    prior: np.ndarray,
    squared: np.ndarray,
    u: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The mixture's mean, its covariances within and between the draws, and workings for later.

    In the notation of `algebra`, a draw adds its share of ``-v' diag(signs) v`` to the covariance.
    """
    (draws, size), (_, n, m) = b.shape, squared.shape
    w, means = _product(root.T, u), _product(centres, u)
    v, weighted = np.empty((draws * size, m)), np.empty((draws * size, m))
    projected, pairs = np.empty((size, m)), squared.reshape((len(squared), n * m))
    flat = projected.reshape(-1)
    slope, mean = np.empty((draws, len(ends), n * m)), np.zeros(m)
    for s in range(draws):
        correlations(theta[s], pairs, KernelSpec(kernel, ends), 1 + jitter, flat[: n * m], slope[s])
        algebra.assign(flat[n * m :], 1.0, w.reshape(-1))
        _solve(factors[s], projected, False)
        for i in range(size):
            share = shares[s] if i < n else -shares[s]
            for j in range(m):
                v[s * size + i, j], weighted[s * size + i, j] = (
                    projected[i, j],
                    share * projected[i, j],
                )
                means[s, j] += b[s, i] * projected[i, j]
        for j in range(m):
            mean[j] += means[s, j] / draws
    for s in range(draws):
        for j in range(m):
            means[s, j] -= mean[j]
    within = np.dot(v.T, weighted)
    for i in range(m):
        for j in range(m):
            within[i, j] = prior[i, j] - within[i, j]
    return mean, within, np.dot(means.T, means) / draws, weighted, slope, means


@compiled
def _pull_back(
    ends: np.ndarray,
    factors: np.ndarray,
    b: np.ndarray,
    theta: np.ndarray,
    root: np.ndarray,
    centres: np.ndarray,
    shares: np.ndarray,
    weighted: np.ndarray,
    slope: np.ndarray,
    deviations: np.ndarray,
    by_mean: np.ndarray,
    by_between: np.ndarray,
    by_within: np.ndarray,
    by_squared: np.ndarray,
    by_u: np.ndarray,
) -> None:
    """Add to the gradients in each feature's distances, summed over the new runs, and in u."""
    (draws, size), m = b.shape, len(by_mean)
    n = size - root.shape[1]
    by_means, by_v = np.dot(deviations, by_between), np.dot(weighted, by_within)
    by_w = np.zeros((size - n, m))
    for s in range(draws):
        by_projected = by_v[s * size : (s + 1) * size]
        for j in range(m):
            by_means[s, j] = (by_mean[j] + 2 * by_means[s, j]) / draws
        for i in range(size):
            for j in range(m):
                by_projected[i, j] = b[s, i] * by_means[s, j] - 2 * by_projected[i, j]
        _solve(factors[s], by_projected, True)
        for i in range(n):
            first = 0
            for g in range(len(ends)):
                by_s = algebra.dot(by_projected[i], slope[s, g, i * m :])
                for feature in range(first, ends[g]):
                    by_squared[feature, i] += theta[s, feature] * by_s
                first = ends[g]
        for i in range(n, size):
            for j in range(m):
                by_w[i - n, j] += by_projected[i, j]
    by_u += _product(root, by_w)
    for s in range(draws):
        for i in range(len(by_u)):
            for j in range(m):
                by_u[i, j] += centres[s, i] * by_means[s, j]


@compiled
def _solve(factor: np.ndarray, columns: np.ndarray, transposed: bool) -> None:
    """As `lapack.solve_columns`, which for a few columns is slower than plain substitution."""
    size, m = columns.shape
    if m > _FEW_COLUMNS and transposed:
        return lapack.solve_columns_transposed(factor, columns)
    if m > _FEW_COLUMNS:
        return lapack.solve_columns(factor, columns)
    x = np.empty(size)
    for j in range(m):
        for i in range(size):
            x[i] = columns[i, j]
        if transposed:
            for i in range(size - 1, -1, -1):
                x[i] = (x[i] - algebra.dot(factor[i, i + 1 :], x[i + 1 :])) / factor[i, i]
        else:
            for i in range(size):
                x[i] /= factor[i, i]
                solved, row, later = x[i], factor[i, i + 1 :], x[i + 1 :]
                for k in range(len(row)):
                    later[k] -= solved * row[k]
        for i in range(size):
            columns[i, j] = x[i]
    return None


@compiled
def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """``a @ b`` for small matrices, which may be empty."""
    out = np.zeros((len(a), b.shape[1]))
    for i in range(len(a)):
        for k in range(len(b)):
            for j in range(b.shape[1]):
                out[i, j] += a[i, k] * b[k, j]
    return out
