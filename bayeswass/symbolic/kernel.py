"""The Wasserstein kernel as a PyMC covariance function."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from ..inference import compat
from ..inputs.columns import objects
from ..inputs.geometry import Geometry
from ..inputs.runs import as_runs
from ..kriging.kernels import KERNELS
from ..support import checks

Covariance: Any = compat.pymc().gp.cov.Covariance


def correlation(kernel: str, theta: Any, squared: list[Any]) -> Any:
    """`kernels.correlate` in PyTensor, from a theta and an array of squared distances by part."""
    s = sum(theta[j] * own for j, own in enumerate(squared))
    return KERNELS[kernel](pt.as_tensor_variable(s))[0]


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
        self._kernel, self._geometry = (
            checks.choice(kernel, "kernel", KERNELS),
            Geometry(as_runs(X)),
        )
        super().__init__(input_dim=len(self._geometry.inputs))
        theta = pt.as_tensor_variable(theta)
        if theta.type.shape not in ((), (None,), (1,), (self.input_dim,)):
            raise ValueError(f"theta needs one value, or one for each of {self.input_dim} columns.")
        self.theta = theta * np.ones(self.input_dim)
        self._seen: dict[Hashable, dict[Any, int]] = {}
        self.encode(X)

    def encode(self, X: pd.DataFrame) -> np.ndarray:
        """A table as an array, with each distribution replaced by its place in this kernel's list.

        Encode every table before building a graph that uses it.
        """
        runs = self._geometry.read(X)
        columns: dict[Hashable, Any] = dict(runs.numbers)
        for name, mus in runs.distributions.items():
            seen = self._seen.setdefault(name, {})
            columns[name] = [seen.setdefault(mu, len(seen)) for mu in mus]
        return np.column_stack([columns[name] for name in runs.columns]).astype(float)

    def full(self, X: Any, Xs: Any = None) -> Any:
        X, Xs = self._array(X), self._array(X if Xs is None else Xs)
        squared = []
        for j, name in enumerate(self._geometry.inputs):
            a, b = X[:, j], Xs[:, j]
            if name in self._seen:
                tables = map(pt.constant, self._distances(name))
                squared += [table[a.astype("int64")][:, b.astype("int64")] for table in tables]
            else:
                squared.append((a[:, None] - b[None, :]) ** 2)
        return correlation(self._kernel, self.theta, squared)

    def diag(self, X: Any) -> Any:
        return pt.ones(self._array(X).shape[0])

    def _array(self, X: Any) -> Any:
        return pt.as_tensor_variable(self.encode(X) if isinstance(X, pd.DataFrame) else X)

    def _distances(self, name: Hashable) -> np.ndarray:
        """Each part's squared distances among the listed values."""
        own = self._geometry.inputs[name]
        embedded = own.embed(objects([*self._seen[name]]))
        return own.squared(embedded, embedded)
