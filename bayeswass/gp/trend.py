"""The regression terms ``g(x)' beta + E[b(h(t))]' gamma``."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..inputs.columns import once_each
from ..inputs.geometry import Geometry
from ..inputs.kind import Basis, BasisChoice
from ..inputs.runs import Runs
from ..support import checks
from ..support.messages import listing

TrendName: TypeAlias = Literal["zero", "constant", "linear"]
NAMED = get_args(TrendName)
_MOST_KNOTS, _LEARNED_KNOTS = 10, 15
_RUNS_PER_KNOT = 12


@dataclass(frozen=True, kw_only=True)
class Trend:
    """A trend of your own. The defaults give the paper's, ``trend="linear"``.

    Parameters
    ----------
    g : {"linear", "constant", "zero"} or callable
        A callable takes a dict of the numeric inputs' columns, and returns a dict or a list of
        regressors: ``lambda x: {"intercept": 1, "square": x["speed"] ** 2}``.
    h : callable or dict of callables by input, optional
        Transforms the values of the distribution inputs before the basis sees them.
    basis : {"lagrange", "spline", None} or callable
        Polynomials or cubic splines that interpolate at Chebyshev knots, or no term for the
        distributions. A callable maps m values to an array of shape (m, functions).
    """

    g: TrendName | Callable[[dict[Hashable, Any]], Any] = "linear"
    h: Callable[[Any], Any] | Mapping[Hashable, Callable[[Any], Any]] | None = None
    basis: Literal["lagrange", "spline"] | Callable[[np.ndarray], ArrayLike] | None = "lagrange"

    def __post_init__(self) -> None:
        if not callable(self.g):
            checks.choice(self.g, "g, unless it is a function,", NAMED)
        if self.basis is not None and not callable(self.basis):
            checks.choice(self.basis, "basis, unless None or a function,", ("lagrange", "spline"))
        if isinstance(self.h, Mapping):
            object.__setattr__(self, "h", dict(self.h))
        functions = self.h.values() if isinstance(self.h, Mapping) else [self.h]
        if self.h is not None and not all(map(callable, functions)):
            raise TypeError("h must be a function, or a dict of functions by input.")


def as_trend(trend: TrendName | Trend) -> Trend:
    if isinstance(trend, Trend):
        return trend
    checks.choice(trend, "trend, unless it is a Trend,", NAMED)
    return Trend() if trend == "linear" else Trend(g=trend, basis=None)


def default_knots(runs: int, inputs: int) -> int:
    return int(np.clip(runs / _RUNS_PER_KNOT / max(inputs, 1), 2, _MOST_KNOTS))


class Regressors:
    """A trend tied to its training runs, which fix the knots.

    The coefficients are beta, one for each term of g, and then gamma, input by input.
    """

    def __init__(
        self, trend: Trend, geometry: Geometry, knots: int | None, *, runs: int, long_tails: bool
    ) -> None:
        self.trend, self._inputs = trend, geometry.inputs
        self.beta = list(self.g(self.covariates(geometry.runs)))
        with_basis = [name for name, kind in self._inputs.items() if kind.has_basis]
        h = trend.h if isinstance(trend.h, Mapping) else dict.fromkeys(with_basis, trend.h)
        if unknown := [name for name in h if name not in with_basis]:
            raise ValueError(f"h names {listing(unknown)}, not a distribution input.")
        if knots is None:
            knots = _LEARNED_KNOTS if geometry.learned else default_knots(runs, len(with_basis))
        self.knots = checks.count(knots, "knots", most=1000)
        self.bases: dict[Hashable, Basis] = {
            name: self._inputs[name].basis(
                BasisChoice(trend.basis, h.get(name), self.knots, long_tails)
            )
            for name in with_basis
            if trend.basis is not None
        }
        ends = np.cumsum([len(self.beta), *(basis.size for basis in self.bases.values())])
        self.slices = {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.bases)}
        self.size = int(ends[-1])

    @property
    def gamma(self) -> pd.MultiIndex:
        labels = [(name, knot) for name, basis in self.bases.items() for knot in basis.knots]
        return pd.MultiIndex.from_tuples(labels, names=["input", "knot"])

    def covariates(self, runs: Runs) -> dict[Hashable, np.ndarray]:
        """What g sees of the inputs that ``runs`` has."""
        covariates = {name: self._inputs[name].covariate(runs[name]) for name in runs.columns}
        return {name: column for name, column in covariates.items() if column is not None}

    def g(self, numbers: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        """The regressors of the numeric inputs by name, from arrays or PyTensor variables."""
        g = self.trend.g
        if not callable(g):
            intercept = "intercept_" if "intercept" in numbers else "intercept"
            return {} if g == "zero" else {intercept: 1.0, **(numbers if g == "linear" else {})}
        terms = g({name: column.copy() for name, column in numbers.items()})
        if isinstance(terms, Mapping | pd.DataFrame):
            return dict(terms.items())
        if isinstance(terms, np.ndarray):
            terms = terms.reshape(len(terms), -1).T
        return {f"g{j}": term for j, term in enumerate(terms)}

    def numeric(self, numbers: Mapping[Hashable, np.ndarray], n: int) -> np.ndarray:
        """The transpose of G."""
        out = np.empty((len(self.beta), n))
        for row, (name, term) in zip(out, self.g(numbers).items(), strict=True):
            if np.shape(term) not in ((), (n,)) or not np.isfinite(term).all():
                raise ValueError(f"g must give regressor {name!r} one finite number for each run.")
            row[:] = term
        return out

    def __call__(self, runs: Runs) -> np.ndarray:
        """The transpose of U: shape (coefficients, runs)."""
        expectations = [once_each(basis.expect, runs[name]).T for name, basis in self.bases.items()]
        return np.concatenate([self.numeric(self.covariates(runs), len(runs)), *expectations])
