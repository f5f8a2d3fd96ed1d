"""Distributions of two to ten coordinates."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..support import checks
from ..support.messages import listing
from . import polyline
from .distribution import Distribution, from_polyline

MOST_COORDINATES = 10
_MOST_NODES = 2_000_000


class JointDistribution:
    """An immutable distribution of several coordinates, held as weighted points or boxes.

    Make one with `from_samples` or `from_histogram`. Its ``names`` are those of its coordinates:
    a DataFrame's columns, or else 0, 1 and so on.
    """

    __slots__ = ("_centres", "_weights", "_widths", "names")
    _centres: np.ndarray
    _weights: np.ndarray
    _widths: np.ndarray | None
    names: tuple[Hashable, ...]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("Make a JointDistribution with its from_samples or from_histogram.")

    @classmethod
    def from_samples(cls, points: Any, weights: ArrayLike | None = None) -> JointDistribution:
        """An atom at each row of an array or a table. Order and total weight do not matter."""
        names = None
        if isinstance(points, Mapping) or hasattr(points, "to_pandas"):
            points = pd.DataFrame(points) if isinstance(points, Mapping) else points.to_pandas()
        if isinstance(points, pd.DataFrame):
            names = tuple(points.columns)
        try:
            array = np.array(checks.unmasked(points), dtype=float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"points must be numbers: {error}.") from None
        if array.ndim != 2 or not len(array):
            raise ValueError(
                f"points needs a row for each point and a column for each coordinate, but has "
                f"shape {array.shape}. For one coordinate, use Distribution.from_samples."
            )
        if names is None and 2 <= len(array) < array.shape[1]:
            raise ValueError(
                f"points has shape {array.shape}, so it looks transposed. Give a row for each "
                "point, as points.T would; or, if it is meant so, a DataFrame."
            )
        if not np.isfinite(array).all():
            rows = listing(np.flatnonzero(~np.isfinite(array).all(axis=1)))
            raise ValueError(f"points is NaN or infinite at position {rows}. Drop those points.")
        mass = (
            np.ones(len(array))
            if weights is None
            else polyline.masses(weights, "weights", len(array))
        )
        return from_boxes(array, mass, None, names)

    @classmethod
    def from_histogram(cls, edges: Any, counts: ArrayLike) -> JointDistribution:
        """Spread each count evenly over its cell, as ``np.histogramdd`` gives them.

        ``edges`` has an array for each axis of ``counts``: a list, or a dict by coordinate.
        """
        names = tuple(edges) if isinstance(edges, Mapping) else None
        axes = [checks.vector(own, "edges") for own in (edges.values() if names else edges)]
        if any(len(own) < 2 or (np.diff(own) <= 0).any() for own in axes):
            raise ValueError("Each coordinate's edges must be two or more increasing values.")
        shape, counts = tuple(len(own) - 1 for own in axes), np.asarray(checks.unmasked(counts))
        if counts.shape != shape:
            raise ValueError(
                f"These edges need counts of shape {shape}, not {counts.shape}. The first axis "
                "goes with the first edges; check that counts is not transposed."
            )
        mass = polyline.masses(counts.ravel(), "counts", counts.size)
        cells = np.unravel_index(np.flatnonzero(mass), shape)
        low, high = (
            np.column_stack([own[at + side] for own, at in zip(axes, cells)]) for side in (0, 1)
        )
        return from_boxes((low + high) / 2, mass[mass > 0], high - low, names)

    def mean(self) -> np.ndarray:
        return self._centres[0] + self._weights @ (self._centres - self._centres[0])

    def cov(self) -> np.ndarray:
        gaps = self._centres - self.mean()
        within = 0.0 if self._widths is None else np.diag(self._weights @ self._widths**2 / 12)
        return gaps.T @ (self._weights[:, None] * gaps) + within

    def marginal(self, coordinate: Hashable) -> Distribution:
        """That of one coordinate, given by its name or its position."""
        places = dict(enumerate(range(len(self.names)))) | {n: j for j, n in enumerate(self.names)}
        if coordinate not in places:
            raise ValueError(
                f"There is no coordinate {coordinate!r}; use {listing(self.names, 10)}."
            )
        at = self._centres[:, places[coordinate]]
        half = 0 * at if self._widths is None else self._widths[:, places[coordinate]] / 2
        pieces, which = np.unique(
            np.column_stack([at - half, at + half]), axis=0, return_inverse=True
        )
        masses = np.bincount(which.ravel(), self._weights)
        return from_polyline(*polyline.from_pieces(pieces[:, 0], pieces[:, 1], masses))

    def expect(self, func: Callable[[np.ndarray], Any] | None = None) -> Any:
        """The mean of ``func``, which maps an array of points (rows) to a number for each."""
        if func is None:
            return self.mean()
        points, weights = nodes(self)
        values = np.asarray(func(points.copy()), dtype=float)
        if values.shape != weights.shape or not np.isfinite(values).all():
            raise ValueError(
                f"Given an array of shape {points.shape}, func must return a finite number for "
                "each row, as lambda t: t[:, 0] * t[:, 1] does."
            )
        return float(weights @ values)

    def rvs(self, size: Any = None, random_state: checks.Seed = None) -> np.ndarray:
        """Random points, with the coordinates along the last axis."""
        rng = np.random.default_rng(random_state)
        which = rng.choice(len(self._weights), size, p=self._weights)
        points = self._centres[which].copy()
        if self._widths is not None:
            points += self._widths[which] * (rng.random(points.shape) - 0.5)
        return points

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A JointDistribution cannot be changed; make a new one.")

    def __reduce__(self) -> tuple[Any, ...]:
        return from_boxes, (*boxes(self), self.names)

    def __eq__(self, other: object) -> bool:
        return (
            self._key() == other._key() if isinstance(other, JointDistribution) else NotImplemented
        )

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        return self.names, *(None if own is None else own.tobytes() for own in boxes(self))

    def __repr__(self) -> str:
        means = ", ".join(f"{name}={mean:.4g}" for name, mean in zip(self.names, self.mean()))
        kind = "points" if self._widths is None else "cells"
        return f"JointDistribution({len(self._weights)} {kind}, means {means})"


def from_boxes(
    centres: np.ndarray,
    weights: np.ndarray,
    widths: np.ndarray | None,
    names: Sequence[Hashable] | None,
) -> JointDistribution:
    """Sorted, with equal boxes merged, so that the order in which they came leaves no trace."""
    d = centres.shape[1]
    if not 2 <= d <= MOST_COORDINATES:
        raise ValueError(
            f"A joint distribution has 2 to {MOST_COORDINATES} coordinates, not {d}. For one, use "
            "Distribution; for more, check that the points are not transposed."
        )
    names = tuple(range(d) if names is None else names)
    if len(set(names)) < d:
        raise ValueError(f"The coordinates {listing(names, 10)} need different names.")
    table = (centres if widths is None else np.hstack([centres, widths]))[weights > 0] + 0.0
    table, which = np.unique(table, axis=0, return_inverse=True)
    weights = np.bincount(which.ravel(), weights[weights > 0])
    weights = weights / (1.0 if abs(weights.sum() - 1) < 1e-14 else weights.sum())
    table.flags.writeable = weights.flags.writeable = False
    self = object.__new__(JointDistribution)
    values = table[:, :d], weights, None if widths is None else table[:, d:], names
    for name, value in zip(JointDistribution.__slots__, values):
        object.__setattr__(self, name, value)
    return self


def boxes(mu: JointDistribution) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Centres, weights, and widths unless they are points."""
    return mu._centres, mu._weights, mu._widths


def nodes(mu: JointDistribution) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for expectations: Gauss's rule in each box, of up to third order."""
    (n, d), widths = mu._centres.shape, mu._widths
    if widths is None:
        return mu._centres, mu._weights
    order = next(k for k in (3, 2, 1) if k == 1 or n * k**d <= _MOST_NODES)
    t, w = (
        np.array([*product(own / 2, repeat=d)]) for own in np.polynomial.legendre.leggauss(order)
    )
    points = mu._centres[:, None] + widths[:, None] * t
    return points.reshape(-1, d), np.outer(mu._weights, w.prod(axis=1)).ravel()


def matched(mu: Any, names: tuple[Hashable, ...], label: str) -> JointDistribution:
    """With these coordinates, in this order."""
    if not isinstance(mu, JointDistribution):
        raise TypeError(
            f"{label} is a {type(mu).__name__}, where a joint distribution belongs. Make one with "
            "JointDistribution.from_samples or .from_histogram."
        )
    if mu.names == names:
        return mu
    if set(mu.names) != set(names):
        raise ValueError(
            f"{label} has the {len(mu.names)} coordinates {listing(mu.names, 10)}, but the "
            f"others have the {len(names)} coordinates {listing(names, 10)}. Give them all "
            "the same dimensions and names."
        )
    order = [mu.names.index(name) for name in names]
    widths = None if mu._widths is None else mu._widths[:, order]
    return from_boxes(mu._centres[:, order], mu._weights, widths, names)
