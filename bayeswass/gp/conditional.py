"""The Gaussian process given the runs, at one or many values of its hyperparameters."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg.lapack import dpstrf

from ..inputs.runs import Runs
from ..kriging import algebra
from ..kriging.kernels import correlation
from ..support.progress import progress
from ..support.threads import blocks, parallel
from .coefficients import Coefficients, identified
from .latent import Problem
from .log_density import Hyperparameters
from .observations import counted
from .predictive import Mixture, Student

BUDGET = 512 * 2**20  # Bytes of factorisations that all posteriors together may keep.
_kept: WeakKeyDictionary[Process, int] = WeakKeyDictionary()
_TILED_RUNS = 100  # With more, LAPACK's solve is the quicker.
_lock = threading.Lock()


class State(NamedTuple):
    """See `kriging.algebra`."""

    factor: np.ndarray
    b: np.ndarray
    q2: float


class New(NamedTuple):
    """m new runs, in the terms that do not depend on the hyperparameters."""

    squared: np.ndarray  # (parts, n, m)
    u: np.ndarray  # (coefficients, m)
    w: np.ndarray  # (k, m)
    unseen: np.ndarray  # See `Problem.unseen`.


class Process:
    """One Gaussian process for each of S draws, with the Gaussian coefficients integrated out."""

    def __init__(self, problem: Problem, coefs: Coefficients, hyper: Hyperparameters) -> None:
        self.problem, self.coefs, self.hyper = problem, coefs, hyper
        self.data, self.n = problem.data(coefs), len(problem.y)
        self.widening = problem.options.widening
        self.scale2 = self.widening * hyper.sigma2  # The factor on every predictive covariance.
        self.centres = coefs.centre + hyper.sampled
        self.signs = np.repeat([1.0, -1.0], [self.n, len(coefs.precision)])
        self._sampled = bool(hyper.sampled.any())
        self._no_slope = np.empty((len(self.data.kernel_spec.ends), 0))
        self._states: dict[int, State] = {}

    def __len__(self) -> int:
        return len(self.hyper.sigma2)

    def __getstate__(self) -> dict:
        return vars(self) | {"_states": {}}

    def thinned(self, most: int) -> Process:
        if len(self) <= most:
            return self
        rows = np.arange(most) * len(self) // most
        return Process(self.problem, self.coefs, self.hyper.take(rows))

    def precisions(self, s: int) -> np.ndarray:
        if not self.hyper.alpha_scale.size:
            return self.data.precision
        return algebra.precisions(self.data, self.hyper.alpha_scale[s], self.hyper.alpha_decay[s])

    def state(self, s: int, *, keep: bool = True) -> State:
        """A draw's factorisation, which is kept for later calls while `BUDGET` allows."""
        if (known := self._states.get(s)) is not None:
            return known
        theta, sigma2, noise, _, _, sampled = self.hyper
        data = self.data
        if self._sampled:
            data = data._replace(y=data.y - sampled[s] @ self.problem.u)
        state = State(*algebra.condition(data, theta[s], sigma2[s], noise[s], self.precisions(s)))
        if not state.q2 > 0:
            raise ValueError(
                f"The correlation matrix cannot be factorised at theta = {theta[s]}. Try "
                'noise="estimate", or a Matérn kernel.'
            )
        if keep and (len(self) == 1 or _make_room(self, state.factor.nbytes)):
            self._states[s] = state
        return state

    def each(self, job: Callable[[int], None], columns: int, label: str | None = None) -> None:
        """Do a job for every draw, on threads if it solves for enough columns."""
        with progress(label or "", len(self), show=label is not None) as advance:

            def some(part: slice) -> None:
                for s in range(part.start, part.stop):
                    job(s)
                advance(part.stop - part.start)

            size = min(len(self) // 64, 10**9 // (self.n**2 * (self.n + columns))) + 1
            parallel(
                some, blocks(len(self), size), worth=self.n * (self.n + columns) > 8000, size=self.n
            )

    def new(self, runs: Runs) -> New:
        u = self.problem.regressors(runs)
        squared = self.problem.geometry.from_training(runs)
        return New(squared, u, self.coefs.root.T @ u, self.problem.unseen(runs))

    def adopt(self, new: New, other: Process) -> New:
        """What another process with the same runs and regressors made of new ones, for this one."""
        unseen = new.unseen * (self.problem.spread / other.problem.spread)
        return new._replace(w=self.coefs.root.T @ new.u, unseen=unseen)

    def project(self, s: int, state: State, new: New) -> np.ndarray:
        return algebra.project(
            self.data.kernel_spec,
            self.data.jitter,
            state.factor,
            self.hyper.theta[s],
            new.squared,
            new.w,
            self._no_slope,
        )

    def moments(self, new: New) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances of the response surface, each of shape (S, m)."""
        means = self.centres @ new.u
        shares = variances = np.zeros(means.shape)  # Each row turns from the one into the other.
        count, (kernel, ends), theta = new.u.shape[1], self.data.kernel_spec, self.hyper.theta
        is_tiled = len(self) > 1 and count >= algebra.TILE and self.n <= _TILED_RUNS
        tiles = [_tiled(own) for own in (new.squared, new.w[None]) if is_tiled]

        def fill(s: int) -> None:
            factor, b, _ = state = self.state(s)
            if is_tiled:
                algebra.explain_tiles(
                    kernel, ends, self.data.jitter, factor, b, theta[s], *tiles, means[s], shares[s]
                )
            else:
                algebra.explain(self.project(s, state, new), b, self.n, means[s], shares[s])
            algebra.finish(1 + self.data.jitter, self.scale2[s], shares[s])

        self.each(fill, count, "Factorising" if len(self._states) < len(self) else None)
        if new.unseen.any():
            variances += (new.unseen**2).sum(axis=0)
        return means, variances

    def joint(self, s: int, new: New, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One draw's mean and covariance, given the squared distances ``among`` the new runs."""
        state = self.state(s)
        v = self.project(s, state, new)
        covariance = self.covariance(s, v, v, among)
        if new.unseen.any():
            covariance += new.unseen.T @ new.unseen
        return self.centres[s] @ new.u + state.b @ v, covariance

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
        """Means and variances (S, n) of each run's mean given the others, without any widening.

        The same factorisations turn ``z``, if given, into draws as in `algebra.coefficients`.
        With a ``label``, a long job shows its progress.
        """
        alpha, precision = np.zeros((2, len(self), self.n))

        def fill(s: int) -> None:
            factor, b, _ = self.state(s, keep=False)
            algebra.leave_out(factor, b, alpha[s], precision[s])
            if z is not None:
                algebra.coefficients(factor, b, z[s])

        self.each(fill, self.n, label)
        precision[:, self.lone] = 1.0
        means = self.problem.y - alpha / precision
        variances = self.hyper.sigma2[:, None] / precision
        for i in np.flatnonzero(self.lone):
            part = self.problem.subset(np.delete(np.arange(self.n), i))
            rest = Process(part, identified(self.coefs, part.u / part.spread), self.hyper)
            mean, variance = rest.moments(
                rest.new(self.problem.geometry.runs.take(slice(i, i + 1)))
            )
            means[:, i] = mean[:, 0]
            variances[:, i] = variance[:, 0] / self.widening + self.own_noise()[:, i]
        return means, variances

    @cached_property
    def lone(self) -> np.ndarray:
        """The runs that alone fix a flat coefficient, for which the closed form is 0 / 0."""
        flat = self.data.regressors[self.coefs.precision == 0]
        return (np.linalg.qr(flat.T)[0] ** 2).sum(axis=1) > 1 - 1e-11

    def coefficients(self, z: np.ndarray) -> np.ndarray:
        """Beta and gamma side by side, for each draw."""
        return self.centres + z @ self.coefs.root.T

    def noise_variance(self) -> np.ndarray:
        """That of a new observation, for each draw; known errors enter by their mean square."""
        return self.hyper.noise**2 + self._known_noise

    def own_noise(self) -> np.ndarray:
        """The noise variances (S, n) of the runs' means."""
        return np.outer(self.hyper.noise**2, self.data.noise_shares) + self.data.se2

    @cached_property
    def _known_noise(self) -> float:
        rows = self.problem.rows
        return 0.0 if rows.se is None else np.mean(rows.se[counted(rows, self.problem.source)] ** 2)


class Estimate(Protocol):
    """A fitted process: a `plugin.Plugin` or a `posterior.Posterior`."""

    method: str
    process: Process

    @property
    def left_out(self) -> tuple[Student | Mixture, np.ndarray]:
        """The surface at each run given the rest; factors (draws, runs) on `Rows.variances`."""

    def predictive(self, new: New) -> Student | Mixture:
        """Of the surface."""

    def noise_variance(self) -> np.ndarray:
        """That of a new observation, for each draw."""

    def pick(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """For each of n random surfaces, a draw of the process and a factor on its errors."""

    def reduced(self, most: int) -> tuple[Process, float]:
        """A few draws of the process, and the factor on their covariance that makes it ours."""

    def gamma_draws(self) -> np.ndarray:
        """Shape (draws, coefficients)."""

    def thinned(self, draws: int) -> Estimate:
        """With at most so many draws."""

    def check(self) -> bool:
        """Warn, and say so, if the fitting itself went badly."""


def _tiled(values: np.ndarray) -> np.ndarray:
    """From (parts, rows, columns) to (tiles, parts, rows * TILE), with the last column repeated."""
    parts, rows, columns = values.shape
    count = -(-columns // algebra.TILE)
    padded = values[..., np.arange(count * algebra.TILE).clip(max=columns - 1)]
    tiles = padded.reshape(parts, rows, count, algebra.TILE).transpose(2, 0, 1, 3)
    return np.ascontiguousarray(tiles).reshape(count, parts, rows * algebra.TILE)


def _make_room(process: Process, size: int) -> bool:
    """The processes that began to keep factorisations earliest give theirs up first."""
    with _lock:
        others = [own for own in _kept if own is not process]
        while others and sum(_kept.values()) + size > BUDGET:
            others[0]._states = {}
            del _kept[others.pop(0)]
        if fits := _kept.get(process, 0) + size <= BUDGET:
            _kept[process] = _kept.get(process, 0) + size
        return fits


def square_root(covariance: np.ndarray) -> np.ndarray:
    """A matrix (rank, m) whose cross-product is a covariance, which may be singular."""
    factor, pivots, rank, _ = dpstrf(covariance)
    return np.triu(factor[:rank])[:, np.argsort(pivots)]
