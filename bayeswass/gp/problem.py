"""The training runs and the model's settings, checked once."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist, squareform

from .. import _checks
from ..distributions.distances import wasserstein_matrix
from ..distributions.tables import Runs, aligned, as_frame, as_runs, standard_errors
from . import priors as prior_specs
from .coefficients import Coefficients, coefficients, identified, intercept, spread
from .kernels import KERNELS
from .kriging import Data
from .trend import Regressors, as_trend

MOST_RUNS = 10_000
_MOST_DISTANCES = 10**9
_LEAST_DF = 3  # With fewer degrees of freedom the predictive t has no variance.
_JITTER_PER_RUN = 1e-13


class TooFewRuns(ValueError):
    """The trend leaves too few degrees of freedom."""


class Problem:
    """Everything that a fit depends on, apart from its hyperparameters.

    ``table``, ``response`` and ``noise`` are as given. ``runs``, ``y`` and ``se`` leave out exact
    repeats of noise-free runs, and ``source`` says which of them each given row is.
    """

    def __init__(
        self, X: Any, y: Any, kernel: str, trend: Any, knots: int | None, noise: Any, priors: Any
    ) -> None:
        X = as_frame(X)
        _check_size(*X.shape)
        self.kernel, self.table = _checks.choice(kernel, "kernel", KERNELS), as_runs(X)
        self.response = aligned(y, X.index, "y")
        self.name = "y" if getattr(y, "name", None) is None else str(y.name)
        self.estimated = isinstance(noise, str)
        if self.estimated or isinstance(noise, bool):
            _checks.choice(noise, "noise, unless None or a standard error,", ["estimate"])
        self.noise = noise if self.estimated or noise is None else standard_errors(noise, X.index)
        self.runs, self.y = self.table, self.response
        self.se = self.noise if isinstance(self.noise, np.ndarray) else np.zeros(len(X))
        self.pairs, self.source = _pairs(self.runs), np.arange(len(X))
        if not self.estimated:
            self._drop_repeats()
        self.reach, self.diameter = _reach(self.pairs), self.pairs.max(axis=1, initial=0)
        self.jitter = _JITTER_PER_RUN * len(self.y)

        self.regressors = Regressors(as_trend(trend), self.runs, knots)
        self.u, s = self.regressors(self.runs), len(self.regressors.beta)
        self.spread = spread(self.y, intercept(self.u[:s]) is not None)
        self.flat = coefficients(self.regressors, self.u, self.y, {})
        self._check_enough()
        counts = len(self.pairs), s, len(self.u) - s, 1, int(self.estimated)
        self.sizes = dict(zip(prior_specs.NAMES, counts))
        fallback = prior_specs.defaults(self.reach, self.spread)
        self.priors = prior_specs.resolve(priors, fallback, self.sizes)
        self.prior = coefficients(self.regressors, self.u, self.y, self.priors)

    @property
    def df(self) -> int:
        return len(self.y) - len(self.flat.precision)

    def data(self, coefs: Coefficients) -> Data:
        rows = np.vstack([coefs.root.T @ self.u, self.y - coefs.centre @ self.u])
        floor = len(self.y) * (1e-8 * self.spread) ** 2
        shape = KERNELS[self.kernel]
        return Data(self.pairs, rows, coefs.precision, self.se**2, shape, self.jitter, floor)

    def subset(self, rows: np.ndarray) -> Problem:
        """The same model and priors on some of the runs."""
        part = copy.copy(self)
        part._keep(rows)
        part.u = self.u[:, rows]
        part.flat, part.prior = (
            identified(c, part.u / self.spread) for c in (self.flat, self.prior)
        )
        return part

    def at_most(self, n: int) -> Problem:
        """A subset that is the same every time."""
        if len(self.y) <= n:
            return self
        return self.subset(np.random.default_rng(0).permutation(len(self.y))[:n])

    def _keep(self, rows: np.ndarray) -> None:
        self.runs, self.y, self.se = self.runs.take(rows), self.y[rows], self.se[rows]
        self.pairs = _pairs(self.runs)

    def _drop_repeats(self) -> None:
        same = (1 / _reach(self.pairs)) @ self.pairs < 1e-26
        if not same.any():
            return
        same = squareform(same) & (self.se == 0) & (self.se == 0)[:, None]
        np.fill_diagonal(same, True)
        first = same.argmax(axis=1)
        tolerance = 1e-8 * self.y.std() + 1e-15 * np.abs(self.y)
        if (clash := np.flatnonzero(np.abs(self.y - self.y[first]) > tolerance)).size:
            rows = np.flatnonzero(first == first[clash[0]])
            raise ValueError(
                f"Rows {_checks.listing(self.runs.index[rows])} have the same inputs but "
                f"different responses ({_checks.listing(self.y[rows])}), so they cannot be "
                'interpolated. Pass noise="estimate", or the standard errors.'
            )
        kept, self.source = np.unique(first, return_inverse=True)
        self._keep(kept)

    def _check_enough(self) -> None:
        if self.df < _LEAST_DF:
            rank = len(self.flat.precision)
            terms = rank if self.df else max(len(self.u) - len(self.regressors.bases), rank)
            raise TooFewRuns(
                f"Too few runs: a trend of {terms} terms needs at least {terms + _LEAST_DF} "
                f"distinct runs, and there are {len(self.y)}. Add runs, or use fewer knots or "
                "trend='constant'."
            )


def _check_size(n: int, inputs: int) -> None:
    if n < _LEAST_DF:
        raise ValueError(
            f"Too few runs: there are {n}, but a model needs at least {_LEAST_DF}, and one more "
            "for each term of its trend."
        )
    if n > MOST_RUNS:
        raise ValueError(f"{n:,} runs are over the limit of {MOST_RUNS:,}; fit a subset.")
    if inputs * n * (n - 1) // 2 > _MOST_DISTANCES:
        raise ValueError(
            f"{n:,} runs of {inputs} inputs are over the limit of {_MOST_DISTANCES:,} distances; "
            "use fewer runs or inputs."
        )


def _pairs(runs: Runs) -> np.ndarray:
    out = np.empty((len(runs.columns), len(runs) * (len(runs) - 1) // 2))
    for row, name in zip(out, runs.columns):
        if name in runs.numbers:
            pdist(runs.numbers[name][:, None], "sqeuclidean", out=row)
        else:
            np.square(
                squareform(wasserstein_matrix(runs.distributions[name]), checks=False), out=row
            )
    return out


def _reach(pairs: np.ndarray) -> np.ndarray:
    """Each input's mean squared distance, or one if it never varies."""
    mean = pairs.sum(axis=1) / max(pairs.shape[1], 1)
    return np.where(mean > 0, mean, 1.0)
