"""What every kind of fit can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from html import escape
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..gp.conditional import Estimate
from ..prediction.protocols import tabulate_several
from ..prediction.single_output import ScalarSurrogate
from ..saved_fits import records
from ..support import archive, checks


class Fit(ABC):
    """A fitted `WassersteinGP`, which is its ``model``."""

    def __init__(self, model: Any, estimate: Estimate) -> None:
        self._surrogate = ScalarSurrogate(model._setup, estimate)
        self._problem = estimate.process.problem
        self.model, self.method, self.jitter = model, estimate.method, self._problem.jitter

    def predict(self, X: Any, level: float = 0.95, observed: bool = False) -> pd.DataFrame:
        """The predictive ``mean``, ``sd`` and equal-tailed interval ``lower`` to ``upper``.

        They describe the response surface. ``observed=True`` adds the noise of a new observation;
        known standard errors that differ between runs enter by their root mean square.

        With a transform the surface is the mean response, and there is also a ``median``.
        """
        level, runs = checks.level(level), self._surrogate.geometry.read(X)
        (table,) = tabulate_several(self._surrogate, runs, level, observed=observed)
        return pd.DataFrame(table, runs.index, self._surrogate.columns)

    def noise_sd(self, X: Any) -> pd.Series:
        """The standard deviation of one observation at each run, in the response's units."""
        runs = self._surrogate.geometry.read(X)
        return pd.Series(self._surrogate.noise_sd(runs), runs.index, name="noise_sd")

    def draw(
        self, X: Any, n: int, seed: checks.Seed = None, *, observed: bool = False
    ) -> np.ndarray:
        """Joint draws of the response surface, or of new observations: shape (n, len(X))."""
        n, runs = checks.count(n, "n"), self._surrogate.geometry.read(X)
        return self._surrogate.draw(runs, n, np.random.default_rng(seed), observed=observed)

    def loo(self, level: float = 0.95) -> pd.DataFrame:
        """Predict each row's y, noise included, from the other runs; replicates go out together."""
        level, surrogate = checks.level(level), self._surrogate
        tables = [predictive.table(level) for predictive, _ in surrogate.left_out(repeats=True)]
        return pd.DataFrame(
            np.concatenate(tables), self._problem.rows.table.index, surrogate.columns
        )

    def expression(self, inputs: Mapping[Hashable, Any] | pd.DataFrame) -> tuple[Any, Any]:
        """The predictive mean (m,) and covariance (m, m) as differentiable PyTensor variables.

        ``inputs`` gives every input one value, or m of them. A numeric input may be a PyTensor
        variable. So may a distribution input: a vector of its quantiles at evenly spaced
        probabilities from 0 to 1. A posterior is reduced to the moments of 32 of its draws.
        With a transform, the covariance is that of the best linear approximation to its inverse.
        """
        from ..symbolic.expression import expression

        return expression(self._surrogate.ensemble(), inputs)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, atomically, for `bayeswass.load`."""
        (groups, settings, attrs) = self._record()
        (arrays, labels) = records.store_table(self._problem.rows.table)
        groups[records.OWN] = groups[records.OWN].assign(arrays)
        archive.write(path, groups, settings | labels, attrs)

    def _record(self) -> tuple[dict[str, xr.Dataset], dict[str, Any], dict[str, Any]]:
        """The groups, settings and attributes of a file, all but the table's."""
        (groups, point, attrs), setup = self._stored(), self._surrogate.setup
        if records.OWN in groups:
            groups[records.DISPLACED] = groups[records.OWN]
        groups[records.OWN] = xr.Dataset(records.arrays(setup) | point)
        settings = {"method": self.method, "choices": self.model._choices}
        return groups, settings | records.settings(setup), attrs

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """A row for each parameter."""

    @abstractmethod
    def _stored(self) -> tuple[dict[str, xr.Dataset], dict[str, Any], dict[str, Any]]:
        """The file's groups, arrays to go beside the runs, and the user's attributes."""

    @abstractmethod
    def _headline(self) -> str: ...

    def __predictors__(self) -> ScalarSurrogate:
        return self._surrogate

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format)
        return f"{self._headline()}\n{self.model!r}\n{table}"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.4g}".format, border=0)
        head = f"<p><b>{escape(self._headline())}</b></p>{self.model._repr_html_()}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{head}{table}</div>'
