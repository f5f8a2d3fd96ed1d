"""Each part of a space as arrays that a search can draw, nudge, and turn into values."""

from typing import Any, Protocol

import numpy as np

from ..inputs.columns import objects
from .distribution_set import LEVELS, DistributionSet, encoding_of_set
from .parts import (
    BINS,
    Choice,
    DistributionSpace,
    Integer,
    Interval,
    capped,
    from_unit,
    histograms,
    random_masses,
    to_unit,
)


class Encoding(Protocol):
    """The *codes* of one part of a space: an array with a row for each candidate value."""

    def random(self, n: int, rng: np.random.Generator) -> np.ndarray: ...

    def mutate(
        self, codes: np.ndarray, size: np.ndarray, fresh: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Move each row by about its ``size``, on the unit range. ``fresh`` are random codes."""

    def decode(self, codes: np.ndarray) -> np.ndarray: ...

    def contains(self, values: np.ndarray) -> np.ndarray: ...

    def embed(self, values: Any) -> np.ndarray:
        """Rows whose root mean square gaps are the values' distances, on the unit range."""


def encoding_of(
    part: Interval | Integer | Choice | DistributionSpace | DistributionSet,
) -> Encoding:
    if isinstance(part, DistributionSet):
        return encoding_of_set(part)
    if isinstance(part, Choice):
        return _Levels(part)
    if isinstance(part, DistributionSpace):
        return _Masses(part)
    return _Numbers(part)


class _Numbers:
    def __init__(self, part: Interval | Integer) -> None:
        self._part = part

    def random(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return rng.random(n)

    def mutate(
        self, codes: np.ndarray, size: np.ndarray, fresh: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return (codes + size * rng.standard_normal(len(codes))).clip(0, 1)

    def decode(self, codes: np.ndarray) -> np.ndarray:
        return from_unit(self._part, codes)

    def contains(self, values: np.ndarray) -> np.ndarray:
        return (values >= self._part.low) & (values <= self._part.high)

    def embed(self, values: Any) -> np.ndarray:
        return to_unit(self._part, np.asarray(values, dtype=float))[:, None]


class _Levels:
    def __init__(self, part: Choice) -> None:
        self._levels = part.levels

    def random(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return rng.integers(len(self._levels), size=n)

    def mutate(
        self, codes: np.ndarray, size: np.ndarray, fresh: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return np.where(rng.random(len(codes)) < size, fresh, codes)

    def decode(self, codes: np.ndarray) -> np.ndarray:
        return objects(self._levels)[codes]

    def contains(self, values: np.ndarray) -> np.ndarray:
        return np.array([value in self._levels for value in values], dtype=bool)

    def embed(self, values: Any) -> np.ndarray:
        indicators = [[value == level for level in self._levels] for value in values]
        return np.reshape(indicators, (-1, len(self._levels))) * np.sqrt(len(self._levels) / 2)


class _Masses:
    def __init__(self, part: DistributionSpace) -> None:
        self._part = part

    def random(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return random_masses(n, self._part.tau, rng)

    def mutate(
        self, codes: np.ndarray, size: np.ndarray, fresh: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Tilt the histograms by smooth cosines, with a little of a random one mixed in."""
        orders = np.arange(1, 5)[:, None]
        cosines = np.cos(orders * np.pi * (np.arange(BINS) + 0.5) / BINS) / np.sqrt(orders)
        tilt = np.exp(4 * size[:, None] * rng.standard_normal((len(codes), len(cosines))) @ cosines)
        return capped((codes + size[:, None] ** 2 * fresh) * tilt, self._part.tau)

    def decode(self, codes: np.ndarray) -> np.ndarray:
        return objects(histograms(self._part, codes))

    def contains(self, values: np.ndarray) -> np.ndarray:
        """By range and, on the grid of the candidates, by the cap."""
        edges = from_unit(self._part, np.linspace(0, 1, BINS + 1))
        masses = np.diff([mu.cdf(edges) for mu in values])
        return (masses.sum(axis=1) > 0.99) & (masses.max(axis=1) < 1.01 * self._part.tau / BINS)

    def embed(self, values: Any) -> np.ndarray:
        return to_unit(self._part, np.reshape([mu.ppf(LEVELS) for mu in values], (-1, len(LEVELS))))
