"""The Wasserstein kernel as a PyMC covariance function."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from .. import _checks
from ..distributions.distances import wasserstein_matrix
from ..distributions.distribution import Distribution
from ..distributions.tables import as_runs
from . import compat
from .kernels import KERNELS, Shape

Covariance: Any = compat.pymc().gp.cov.Covariance


def symbolic_correlation(s: Any, shape: Shape) -> Any:
    """`kernels.correlate` in PyTensor, with a finite gradient at zero distance."""
    nu, c1, c2 = map(np.float64, shape)
    t = pt.sqrt(nu * pt.maximum(s, np.float64(1e-100))) if nu else s
    return (1 + t * (c1 + c2 * t)) * pt.exp(-t) if c1 else pt.exp(-t)


class WassersteinKernel(Covariance):
    """A correlation over numbers and distributions, for use in ``pm.gp``.

    With ``s = sum(theta * d^2)``, where d is a difference or W2, the Gaussian kernel is
    ``exp(-s)``, and the others are the Matérn functions of ``sqrt(s)``.

    PyMC passes inputs as arrays, so call the kernel on `encode` of a table. Numbers stay in their
    columns, where PyMC's own kernels can use them through ``active_dims``.

    Parameters
    ----------
    X : DataFrame
        Runs, which fix the columns and their order.
    theta : number, array or PyTensor variable
        One value, or one for each column.
    kernel : {"gaussian", "matern52", "matern32", "exponential"}
    """

    def __init__(self, X: pd.DataFrame, theta: Any, kernel: str = "gaussian") -> None:
        self._runs, self._shape = as_runs(X), KERNELS[_checks.choice(kernel, "kernel", KERNELS)]
        super().__init__(input_dim=len(self._runs.columns))
        theta = pt.as_tensor_variable(theta)
        if theta.type.shape not in ((), (None,), (1,), (self.input_dim,)):
            raise ValueError(f"theta needs one value, or one for each of {self.input_dim} columns.")
        self.theta = theta * np.ones(self.input_dim)
        self._seen: dict[Hashable, dict[Distribution, int]] = {}
        self._squared: dict[Hashable, np.ndarray] = {}
        self.encode(X)

    def encode(self, X: pd.DataFrame) -> np.ndarray:
        """A table as an array, with each distribution replaced by its place in this kernel's list.

        Encode every table before building a graph that uses it.
        """
        runs = as_runs(X, like=self._runs)
        columns: dict[Hashable, Any] = dict(runs.numbers)
        for name, mus in runs.distributions.items():
            seen = self._seen.setdefault(name, {})
            columns[name] = [seen.setdefault(mu, len(seen)) for mu in mus]
        return np.column_stack([columns[name] for name in runs.columns]).astype(float)

    def full(self, X: Any, Xs: Any = None) -> Any:
        X, Xs = self._array(X), self._array(X if Xs is None else Xs)
        s = 0
        for j, name in enumerate(self._runs.columns):
            a, b = X[:, j], Xs[:, j]
            if name in self._seen:
                squared = pt.constant(self._distances(name))[a.astype("int64")][
                    :, b.astype("int64")
                ]
            else:
                squared = (a[:, None] - b[None, :]) ** 2
            s = s + self.theta[j] * squared
        return symbolic_correlation(s, self._shape)

    def diag(self, X: Any) -> Any:
        return pt.ones(self._array(X).shape[0])

    def _array(self, X: Any) -> Any:
        return pt.as_tensor_variable(self.encode(X) if isinstance(X, pd.DataFrame) else X)

    def _distances(self, name: Hashable) -> np.ndarray:
        """Squared W2 among the listed distributions; each is computed once."""
        mus, old = list(self._seen[name]), self._squared.get(name, np.zeros((0, 0)))
        if len(old) < len(mus):
            across = wasserstein_matrix(mus[: len(old)], mus[len(old) :]) ** 2
            among = wasserstein_matrix(mus[len(old) :]) ** 2
            self._squared[name] = np.block([[old, across], [across.T, among]])
        return self._squared[name]
