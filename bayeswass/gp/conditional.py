"""The Gaussian process given the runs, at one or many values of its hyperparameters."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg.lapack import dpstrf

from ..inputs.runs import Runs
from ..kriging import algebra
from ..kriging.kernels import correlation
from ..support.messages import Message, Option
from ..support.progress import progress
from ..support.threads import blocks, parallel
from .coefficients import CoefficientPrior, identified
from .hyperparameters import Hyperparameters
from .latent import LatentGP
from .replicates import informative_rows

BUDGET = 512 * 2**20  # Bytes of factorisations that all posteriors together may keep.
_kept: WeakKeyDictionary[ConditionalGP, int] = WeakKeyDictionary()
_TILED_RUNS = 100  # With more, LAPACK's solve is the quicker.
_lock = threading.Lock()


class Factorisation(NamedTuple):
    """See `kriging.algebra`."""

    factor: np.ndarray
    b: np.ndarray
    q2: float


class NewRuns(NamedTuple):
    """m new runs, in the terms that do not depend on the hyperparameters."""

    squared: np.ndarray  # (features, n, m)
    u: np.ndarray  # (coefficients, m)
    w: np.ndarray  # (k, m)
    extrapolation_sds: np.ndarray  # See `LatentGP.extrapolation_sds`.
    local_inflation: np.ndarray | None  # The factor on each run's sd, if there is one.


class ConditionalGP:
    """One Gaussian process for each of S draws, with the Gaussian coefficients integrated out."""

    def __init__(
        self, gp: LatentGP, coefficient_prior: CoefficientPrior, hyper: Hyperparameters
    ) -> None:
        self.gp, self.coefficient_prior, self.hyper = gp, coefficient_prior, hyper
        self.data, self.n = gp.data(coefficient_prior), len(gp.y)
        self.variance_inflation = gp.options.variance_inflation
        self.scale2 = self.variance_inflation * hyper.sigma2  # It scales every covariance.
        self.centres = coefficient_prior.centre + hyper.sampled
        self.signs = np.repeat([1.0, -1.0], [self.n, len(coefficient_prior.precision)])
        self._sampled = bool(hyper.sampled.any())
        self._no_slope = np.empty((len(self.data.kernel_spec.ends), 0))
        self._factorisations: dict[int, Factorisation] = {}

    def __len__(self) -> int:
        return len(self.hyper.sigma2)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_factorisations": {}}

    def thinned(self, most: int) -> ConditionalGP:
        if len(self) <= most:
            return self
        rows = np.arange(most) * len(self) // most
        return ConditionalGP(self.gp, self.coefficient_prior, self.hyper.take(rows))

    def on(self, subset: LatentGP) -> ConditionalGP:
        """With the same hyperparameters, given only a `LatentGP.subset` of the runs."""
        prior = identified(self.coefficient_prior, subset.u / subset.y_scale)
        return ConditionalGP(subset, prior, self.hyper)

    def precisions(self, s: int) -> np.ndarray:
        if not self.hyper.alpha_scale.size:
            return self.data.precision
        return algebra.precisions(self.data, self.hyper.alpha_scale[s], self.hyper.alpha_decay[s])

    def factorisation(self, s: int, *, keep: bool = True) -> Factorisation:
        """A draw's factorisation, which is kept for later calls while `BUDGET` allows."""
        if (known := self._factorisations.get(s)) is not None:
            return known
        theta, sigma2, noise, _, _, sampled = self.hyper
        data = self.data
        if self._sampled:
            data = data._replace(y=data.y - sampled[s] @ self.gp.u)
        factorisation = Factorisation(
            *algebra.condition(data, theta[s], sigma2[s], noise[s], self.precisions(s))
        )
        if not factorisation.q2 > 0:
            raise ValueError(
                Message(
                    "The correlation matrix cannot be factorised at theta = {theta}. Try {remedy}, "
                    "or a Matérn kernel.",
                    theta=theta[s],
                    remedy=Option("noise", "estimate"),
                )
            )
        if keep and (len(self) == 1 or _make_room(self, factorisation.factor.nbytes)):
            self._factorisations[s] = factorisation
        return factorisation

    def for_each_draw(
        self, job: Callable[[int], None], columns: int, label: str | None = None
    ) -> None:
        """Do a job for every draw, on threads if it solves for enough columns."""
        with progress(label or "", len(self), show=label is not None) as advance:

            def some(draws: slice) -> None:
                for s in range(draws.start, draws.stop):
                    job(s)
                advance(draws.stop - draws.start)

            size = min(len(self) // 64, 10**9 // (self.n**2 * (self.n + columns))) + 1
            parallel(
                some, blocks(len(self), size), worth=self.n * (self.n + columns) > 8000, size=self.n
            )

    def prepare(self, runs: Runs) -> NewRuns:
        u = self.gp.regressors(runs)
        squared = self.gp.geometry.from_training(runs)
        w, sds = self.coefficient_prior.root.T @ u, self.gp.extrapolation_sds(runs)
        return NewRuns(squared, u, w, sds, self._local_inflation(squared))

    def adopt(self, new: NewRuns, other: ConditionalGP) -> NewRuns:
        """What another process with the same runs and regressors made of new ones, for this one."""
        sds = new.extrapolation_sds * (self.gp.y_scale / other.gp.y_scale)
        w = self.coefficient_prior.root.T @ new.u
        return NewRuns(new.squared, new.u, w, sds, self._local_inflation(new.squared))

    def _local_inflation(self, squared: np.ndarray) -> np.ndarray | None:
        return self.gp.local_inflation.at(squared) if self.gp.local_inflation else None

    def project(self, s: int, factorisation: Factorisation, new: NewRuns) -> np.ndarray:
        return algebra.project(
            self.data.kernel_spec,
            self.data.jitter,
            factorisation.factor,
            self.hyper.theta[s],
            new.squared,
            new.w,
            self._no_slope,
        )

    def moments(self, new: NewRuns) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances of the response surface, each of shape (S, m)."""
        means = self.centres @ new.u
        explained = variances = np.zeros(means.shape)  # Each row turns from the one into the other.
        count, (kernel, ends), theta = new.u.shape[1], self.data.kernel_spec, self.hyper.theta
        is_tiled = len(self) > 1 and count >= algebra.TILE and self.n <= _TILED_RUNS
        tiles = (_tiled(new.squared), _tiled(new.w[None])) if is_tiled else None

        def fill(s: int) -> None:
            factor, b, _ = factorisation = self.factorisation(s)
            if tiles:
                algebra.explain_tiles(
                    kernel,
                    ends,
                    self.data.jitter,
                    factor,
                    b,
                    theta[s],
                    *tiles,
                    means[s],
                    explained[s],
                )
            else:
                algebra.explain(
                    self.project(s, factorisation, new), b, self.n, means[s], explained[s]
                )
            algebra.finish(1 + self.data.jitter, self.scale2[s], explained[s])

        self.for_each_draw(
            fill, count, "Factorising" if len(self._factorisations) < len(self) else None
        )
        if new.local_inflation is not None:
            variances *= new.local_inflation**2
        if new.extrapolation_sds.any():
            variances += (new.extrapolation_sds**2).sum(axis=0)
        return means, variances

    def joint(self, s: int, new: NewRuns, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One draw's mean and covariance, given the squared distances ``among`` the new runs."""
        factorisation = self.factorisation(s)
        v = self.project(s, factorisation, new)
        covariance = self.covariance(s, v, v, among)
        if new.local_inflation is not None:
            covariance *= np.outer(new.local_inflation, new.local_inflation)
        if new.extrapolation_sds.any():
            covariance += new.extrapolation_sds.T @ new.extrapolation_sds
        return self.centres[s] @ new.u + factorisation.b @ v, covariance

    def covariance(self, s: int, a: np.ndarray, b: np.ndarray, between: np.ndarray) -> np.ndarray:
        """Between two sets of new runs, from their projections and their squared distances."""
        explained = (self.signs[:, None] * a).T @ b
        return self.scale2[s] * (self.prior_correlation(s, between) - explained)

    def prior_correlation(self, s: int, squared: np.ndarray) -> np.ndarray:
        return correlation(
            self.hyper.theta[s], squared, self.data.kernel_spec, 1 + self.data.jitter
        )

    def left_out(
        self, z: np.ndarray | None = None, label: str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (S, n) of each run's mean given the others, without any inflation.

        The same factorisations turn ``z``, if given, into draws as in `algebra.coefficients`.
        With a ``label``, a long job shows its progress.
        """
        alpha, precision = np.zeros((2, len(self), self.n))

        def fill(s: int) -> None:
            factor, b, _ = self.factorisation(s, keep=False)
            algebra.leave_out(factor, b, alpha[s], precision[s])
            if z is not None:
                algebra.coefficients(factor, b, z[s])

        self.for_each_draw(fill, self.n, label)
        precision[:, self.full_leverage] = 1.0
        means = self.gp.y - alpha / precision
        variances = self.hyper.sigma2[:, None] / precision
        for i in np.flatnonzero(self.full_leverage):
            others = self.gp.subset(np.delete(np.arange(self.n), i))
            given_others = self.on(others)
            mean, variance = given_others.moments(
                given_others.prepare(self.gp.geometry.runs.take(slice(i, i + 1)))
            )
            means[:, i] = mean[:, 0]
            variances[:, i] = (
                variance[:, 0] / self.variance_inflation + self.run_noise_variances()[:, i]
            )
        return means, variances

    @cached_property
    def full_leverage(self) -> np.ndarray:
        """The runs that alone fix a flat coefficient, for which the closed form is 0 / 0."""
        flat = self.data.regressors[self.coefficient_prior.precision == 0]
        return (np.linalg.qr(flat.T)[0] ** 2).sum(axis=1) > 1 - 1e-11

    def coefficients(self, z: np.ndarray) -> np.ndarray:
        """Beta and gamma side by side, for each draw."""
        return self.centres + z @ self.coefficient_prior.root.T

    def noise_variance(self) -> np.ndarray:
        """That of a new observation, for each draw; known errors enter by their mean square."""
        return self.hyper.noise**2 + self._known_noise

    def run_noise_variances(self) -> np.ndarray:
        """The noise variances (S, n) of the runs' means."""
        return np.outer(self.hyper.noise**2, self.data.noise_shares) + self.data.se2

    def without_noise(self, variances: np.ndarray) -> np.ndarray:
        """The surface's at the runs, from variances of their means, as `left_out` gives."""
        return (variances - self.run_noise_variances()).clip(0)

    @cached_property
    def _known_noise(self) -> float:
        observations = self.gp.observations
        if observations.se is None:
            return 0.0
        return np.mean(observations.se[informative_rows(observations, self.gp.run_of_row)] ** 2)


def _tiled(values: np.ndarray) -> np.ndarray:
    """From (features, rows, columns) to (tiles, features, rows * TILE); the last column pads."""
    features, rows, columns = values.shape
    count = -(-columns // algebra.TILE)
    padded = values[..., np.arange(count * algebra.TILE).clip(max=columns - 1)]
    tiles = padded.reshape(features, rows, count, algebra.TILE).transpose(2, 0, 1, 3)
    return np.ascontiguousarray(tiles).reshape(count, features, rows * algebra.TILE)


def _make_room(conditional: ConditionalGP, size: int) -> bool:
    """The processes that began to keep factorisations earliest give theirs up first."""
    with _lock:
        others = [other for other in _kept if other is not conditional]
        while others and sum(_kept.values()) + size > BUDGET:
            others[0]._factorisations = {}
            del _kept[others.pop(0)]
        if fits := _kept.get(conditional, 0) + size <= BUDGET:
            _kept[conditional] = _kept.get(conditional, 0) + size
        return fits


def square_root(covariance: np.ndarray) -> np.ndarray:
    """A matrix (rank, m) whose cross-product is a covariance, which may be singular."""
    factor, pivots, rank, _ = dpstrf(covariance)
    return np.triu(factor[:rank])[:, np.argsort(pivots)]
