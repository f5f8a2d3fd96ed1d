"""What every kind of fit can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from html import escape
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .. import _checks
from .._runtime import LARGE, blas_threads, blocks
from ..distributions.tables import Runs, as_runs, squared_distances
from .predictive import COLUMNS, Mixture, Student
from .problem import MOST_RUNS
from .process import New, Process, square_root

if TYPE_CHECKING:
    from .model import WassersteinGP

_CHUNK_ENTRIES = 4_200_000
_FAR = 0.75  # Of an input's diameter in the training runs.


class Fit(ABC):
    """A fitted `WassersteinGP`, which is its ``model``."""

    def __init__(self, model: WassersteinGP, process: Process, method: str) -> None:
        self.model, self.method, self._process = model, method, process
        self.jitter = process.problem.jitter

    def predict(self, X: Any, level: float = 0.95, observed: bool = False) -> pd.DataFrame:
        """The predictive ``mean``, ``sd`` and equal-tailed interval ``lower`` to ``upper``.

        They describe the response surface. ``observed=True`` adds the noise of a new observation;
        known standard errors that differ between runs enter by their root mean square.
        """
        level, runs = _checks.level(level), self._runs(X)
        table = np.empty((len(runs), len(COLUMNS)))
        for rows, predictive in self._predictives(runs, observed):
            table[rows] = predictive.table(level)
        return pd.DataFrame(table, index=runs.index, columns=COLUMNS)

    def draw(
        self, X: Any, n: int, seed: _checks.Seed = None, *, observed: bool = False
    ) -> np.ndarray:
        """Joint draws of the response surface, or of new observations: shape (n, len(X))."""
        n, runs, rng = _checks.count(n, "n"), self._runs(X), np.random.default_rng(seed)
        if not 0 < len(runs) <= MOST_RUNS:
            raise ValueError(f"Joint draws take from 1 to {MOST_RUNS:,} runs, not {len(runs):,}.")
        process, out = self._process, np.empty((n, len(runs)))
        new, among = process.new(runs), squared_distances(runs, runs)
        self._warn_if_far(runs, self._far(new.squared))
        which, scale = self._pick(n, rng)
        with blas_threads(1 if len(runs) + process.n <= LARGE else None):
            for s in np.unique(which):
                mean, covariance = process.joint(s, new, among)
                root, rows = square_root(covariance), which == s
                normal = rng.standard_normal((rows.sum(), len(root)))
                out[rows] = mean + scale[rows, None] * (normal @ root)
        if observed:
            noise = np.sqrt(process.noise_variance()[which])
            noise *= scale if process.problem.estimated else 1
            out += noise[:, None] * rng.standard_normal(out.shape)
        return out

    def loo(self, level: float = 0.95) -> pd.DataFrame:
        """Predict each training run's y, noise included, from the other runs."""
        problem = self._process.problem
        table = self._left_out.table(_checks.level(level))[problem.source]
        return pd.DataFrame(table, index=problem.table.index, columns=COLUMNS)

    def expression(self, inputs: Mapping[Hashable, Any] | pd.DataFrame) -> tuple[Any, Any]:
        """The predictive mean (m,) and covariance (m, m) as differentiable PyTensor variables.

        ``inputs`` gives every input one value, or m of them. A numeric input may be a PyTensor
        variable. So may a distribution input: a vector of its quantiles at evenly spaced
        probabilities from 0 to 1. A posterior is reduced to the moments of 32 of its draws.
        """
        from .expression import expression

        return expression(*self._reduced(), inputs)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, atomically, for `bayeswass.load`."""
        from ..io.fits import save

        save(self, path)

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """A row for each parameter."""

    @abstractmethod
    def _predictive(self, new: New, observed: bool) -> Student | Mixture: ...

    @property
    @abstractmethod
    def _left_out(self) -> Student | Mixture: ...

    @abstractmethod
    def _pick(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """For each of n random surfaces, a draw of the process and a factor on its errors."""

    @abstractmethod
    def _reduced(self, most: int = 32) -> tuple[Process, float]:
        """A few draws of the process, and the factor on their covariance that makes it ours."""

    @abstractmethod
    def _gamma_draws(self) -> np.ndarray:
        """Shape (draws, coefficients)."""

    @abstractmethod
    def _headline(self) -> str: ...

    def _runs(self, X: Any) -> Runs:
        return as_runs(X, like=self._process.problem.runs)

    def _predictives(self, runs: Runs, observed: bool) -> Iterator[tuple[slice, Student | Mixture]]:
        """Chunk by chunk, so that memory does not grow with the number of runs."""
        process, far = self._process, np.zeros((len(runs.columns), len(runs)), dtype=bool)
        size = _CHUNK_ENTRIES // max(len(process), process.n * len(runs.columns))
        for rows in blocks(len(runs), int(np.clip(size, 64, 2048))):
            new = process.new(runs.take(rows))
            far[:, rows] = self._far(new.squared)
            yield rows, self._predictive(new, observed)
        self._warn_if_far(runs, far)

    def _far(self, squared: np.ndarray) -> np.ndarray:
        problem = self._process.problem
        limit = _FAR**2 * problem.diameter + 1e-26 * problem.reach
        return squared.min(axis=1) > limit[:, None]

    def _warn_if_far(self, runs: Runs, far: np.ndarray) -> None:
        if far.any():
            columns = self._process.problem.runs.columns
            names = [name for name, rows in zip(columns, far) if rows.any()]
            _checks.warn(
                f"Input {_checks.listing(names)} lies far outside the training runs in row "
                f"{_checks.listing(runs.index[far.any(axis=0)])}. That is extrapolation, which "
                "the intervals may not cover: check the units, or add runs there."
            )

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format)
        return f"{self._headline()}\n{self.model!r}\n{table}"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.4g}".format, border=0)
        head = f"<p><b>{escape(self._headline())}</b></p>{self.model._repr_html_()}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{head}{table}</div>'
