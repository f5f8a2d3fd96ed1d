"""The regression terms ``g(x)' beta + E[b(h(t))]' gamma``."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.chebyshev import chebvander

from .. import _checks
from .._runtime import blocks
from ..distributions.distribution import Distribution, evaluate, quadrature, vertices
from ..distributions.tables import Runs

NAMED = ("zero", "constant", "linear")
_MOST_KNOTS = 10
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

    g: str | Callable[[dict[Hashable, Any]], Any] = "linear"
    h: Callable[[Any], Any] | Mapping[Hashable, Callable[[Any], Any]] | None = None
    basis: str | Callable[[np.ndarray], Any] | None = "lagrange"

    def __post_init__(self) -> None:
        if not callable(self.g):
            _checks.choice(self.g, "g, unless it is a function,", NAMED)
        if self.basis is not None and not callable(self.basis):
            _checks.choice(self.basis, "basis, unless None or a function,", ("lagrange", "spline"))
        if isinstance(self.h, Mapping):
            object.__setattr__(self, "h", dict(self.h))
        parts = self.h.values() if isinstance(self.h, Mapping) else [self.h]
        if self.h is not None and not all(map(callable, parts)):
            raise TypeError("h must be a function, or a dict of functions by input.")


def as_trend(trend: Any) -> Trend:
    if isinstance(trend, Trend):
        return trend
    _checks.choice(trend, "trend, unless it is a Trend,", NAMED)
    return Trend() if trend == "linear" else Trend(g=trend, basis=None)


@dataclass(frozen=True, eq=False)
class Basis:
    """The functions b(h(t)) of one distribution input."""

    kind: str | Callable[[np.ndarray], Any]
    h: Callable[[Any], Any] | None
    low: float  # The range of h(t) over the training runs.
    high: float
    size: int

    @cached_property
    def _nodes(self) -> np.ndarray:
        return -np.cos((np.arange(self.size) + 0.5) * np.pi / self.size)

    @property
    def knots(self) -> np.ndarray:
        """Where gamma gives alpha; for a basis of the user's, just the functions' numbers."""
        if callable(self.kind):
            return np.arange(float(self.size))
        return self.low + (self.high - self.low) * (self._nodes + 1) / 2

    @cached_property
    def waves(self) -> np.ndarray:
        """Chebyshev polynomials at the knots: orthogonal columns, ever less smooth."""
        return chebvander(self._nodes, self.size - 1)

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """Shape (len(t), size)."""
        t = t if self.h is None else evaluate(self.h, t)
        if callable(self.kind):
            return _own_basis(self.kind, t)
        unit = 2 * (t - self.low) / (self.high - self.low) - 1
        if self.kind == "lagrange":
            return chebvander(unit, self.size - 1) @ np.linalg.inv(self.waves)
        from scipy.interpolate import make_interp_spline

        return make_interp_spline(self._nodes, np.eye(self.size), k=min(3, self.size - 1))(unit)

    def expect(self, mus: Sequence[Distribution]) -> np.ndarray:
        """The rows of J; exact for polynomials."""
        exact = self.kind == "lagrange" and self.h is None
        order, pieces = ((self.size + 1) // 2, 1) if exact else (8, 64)
        longest = max(len(vertices(mu)[0]) for mu in mus) + pieces
        parts = []
        for part in blocks(len(mus), 20_000 // longest + 1):
            nodes, weights, starts = quadrature(mus[part], order, pieces)
            parts.append(np.add.reduceat(self(nodes) * weights[:, None], starts))
        return np.concatenate(parts)


def _own_basis(basis: Callable[[np.ndarray], Any], t: np.ndarray) -> np.ndarray:
    values = basis(t)
    values = np.asarray(values.toarray() if hasattr(values, "toarray") else values, dtype=float)
    if values.ndim != 2 or len(values) != len(t) or not np.isfinite(values).all():
        raise ValueError(
            f"Given {len(t)} values from {t.min():g} to {t.max():g}, the basis must return finite "
            f"numbers with a row for each; it returned shape {values.shape}."
        )
    return values


class Regressors:
    """A trend tied to its training runs, which fix the knots."""

    def __init__(self, trend: Trend, runs: Runs, knots: int | None) -> None:
        self.trend = trend
        self.beta = list(self.g(runs.numbers))
        named = trend.h if isinstance(trend.h, Mapping) else {}
        if unknown := [name for name in named if name not in runs.distributions]:
            raise ValueError(f"h names {_checks.listing(unknown)}, not a distribution input.")
        if knots is None:
            spare = len(runs) / _RUNS_PER_KNOT / max(len(runs.distributions), 1)
            knots = int(np.clip(spare, 2, _MOST_KNOTS))
        self.knots = _checks.count(knots, "knots")
        self.bases = {name: self._basis(name, mus) for name, mus in self._with_basis(runs)}

    def _with_basis(self, runs: Runs) -> list[tuple[Hashable, list[Distribution]]]:
        return [] if self.trend.basis is None else list(runs.distributions.items())

    def _basis(self, name: Hashable, mus: list[Distribution]) -> Basis:
        kind: Any = self.trend.basis
        h = self.trend.h.get(name) if isinstance(self.trend.h, Mapping) else self.trend.h
        t = np.concatenate([vertices(mu)[1] for mu in mus])
        if h is not None:
            t = evaluate(h, np.unique(quadrature(mus, 2, 16)[0]))
        low, high = float(t.min()), float(t.max())
        size = _own_basis(kind, t[:3]).shape[1] if callable(kind) else self.knots
        return Basis(kind, h, low, high if high > low else low + max(abs(low), 1), size)

    @property
    def gamma(self) -> pd.MultiIndex:
        labels = [(name, knot) for name, basis in self.bases.items() for knot in basis.knots]
        return pd.MultiIndex.from_tuples(labels, names=["input", "knot"])

    @property
    def slices(self) -> dict[Hashable, slice]:
        """Where each distribution input's coefficients lie among all of them."""
        ends = np.cumsum([len(self.beta), *(basis.size for basis in self.bases.values())])
        return {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.bases)}

    def g(self, numbers: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        """The regressors of the numeric inputs by name, from arrays or PyTensor variables."""
        g = self.trend.g
        if not callable(g):
            intercept = "intercept" + "_" * ("intercept" in numbers)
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
        rest = [self.bases[name].expect(mus).T for name, mus in self._with_basis(runs)]
        return np.concatenate([self.numeric(runs.numbers, len(runs)), *rest])
