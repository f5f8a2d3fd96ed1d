"""Where inputs may lie, and random runs from there."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from ..distributions.distribution import Distribution, from_polyline
from ..support import checks
from ..support.threads import blocks

BINS = 40


@dataclass(frozen=True)
class _Range:
    low: float
    high: float

    def __post_init__(self) -> None:
        ends = (self.low, self.high)
        if not all(isinstance(end, Real) and np.isfinite(end) for end in ends):
            raise ValueError(f"low and high must be finite numbers, not {ends}.")
        if self.low >= self.high:
            raise ValueError(f"The interval {ends} is empty: low must be less than high.")

    @property
    def width(self) -> float:
        return self.high - self.low


def from_unit(part: _Range, unit: np.ndarray) -> np.ndarray:
    """Map [0, 1] onto a range, hitting both ends exactly."""
    return np.where(
        unit >= 1, part.high, np.clip(part.low + unit * part.width, part.low, part.high)
    )


@dataclass(frozen=True)
class Interval(_Range):
    """The range of a numeric input."""

    def sample(self, n: int, seed: checks.Seed = None) -> np.ndarray:
        """Uniform random values."""
        return from_unit(self, np.random.default_rng(seed).random(checks.count(n, "n")))


@dataclass(frozen=True)
class DistributionSpace(_Range):
    """The distributions on [low, high] whose density is at most ``tau / (high - low)``."""

    tau: float = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.tau, Real) or not 1 <= self.tau < np.inf:
            raise ValueError(
                f"tau must be a finite number of at least 1, not {self.tau!r}: it caps the "
                "density relative to the uniform one, so no distribution fits under less."
            )

    def sample(self, n: int, seed: checks.Seed = None) -> list[Distribution]:
        """Random 40-bin histograms: mixtures of one to three Betas, flattened at the cap."""
        rng, n = np.random.default_rng(seed), checks.count(n, "n")
        return [
            mu
            for part in blocks(n, 4096)
            for mu in histograms(self, random_masses(part.stop - part.start, self.tau, rng))
        ]


def random_masses(n: int, tau: float, rng: np.random.Generator) -> np.ndarray:
    t = (np.arange(BINS) + 0.5) / BINS
    mode = rng.uniform(-0.05, 1.05, (n, 3, 1)).clip(0, 1)
    sharpness = np.exp(rng.uniform(np.log(1.5), np.log(40), (n, 3, 1)))
    betas = softmax(sharpness * (mode * np.log(t) + (1 - mode) * np.log1p(-t)), axis=-1)
    weights = rng.gamma(2.0, size=(n, 3)) * (np.arange(3) < rng.integers(1, 4, (n, 1)))
    return capped(np.einsum("nk,nkb->nb", weights, betas), tau)


def capped(heights: np.ndarray, tau: float) -> np.ndarray:
    """Scale each row of positive heights so that, cut off at the cap, it adds up to one."""
    cap = tau / heights.shape[1]
    heights = np.maximum(heights / heights.max(axis=1, keepdims=True), 1e-12)
    rest = np.cumsum(np.sort(heights, axis=1), axis=1)[:, ::-1]
    factor = ((1 - cap * np.arange(heights.shape[1])) / rest).max(axis=1, keepdims=True)
    return np.minimum(heights * factor, cap)


def histograms(space: DistributionSpace, masses: np.ndarray) -> list[Distribution]:
    """Rows of masses in equal bins, as distributions in the space's units."""
    edges = from_unit(space, np.linspace(0, 1, masses.shape[1] + 1))
    tidy = np.array([float(f"{edge:.13g}") for edge in edges[1:-1]])  # These head a file's columns.
    edges[1:-1] = np.where(np.abs(tidy - edges[1:-1]) < 1e-15 * space.width, tidy, edges[1:-1])
    cumulative = np.cumsum(np.pad(masses, ((0, 0), (1, 0))), axis=1)
    return [from_polyline(row / row[-1], edges) for row in cumulative]


class Space(Mapping[Hashable, Interval | DistributionSpace]):
    """A read-only mapping from each input's name to its `Interval` or `DistributionSpace`."""

    def __init__(self, inputs: Mapping[Any, Interval | DistributionSpace]) -> None:
        if not isinstance(inputs, Mapping) or not inputs:
            raise ValueError("A Space takes a dict of inputs, such as {'x': Interval(0, 1)}.")
        if wrong := [name for name, part in inputs.items() if not isinstance(part, _Range)]:
            raise TypeError(
                f"Input {checks.listing(wrong)} must be an Interval or a DistributionSpace."
            )
        self._inputs = dict(inputs)

    def sample(self, n: int, seed: checks.Seed = None) -> pd.DataFrame:
        """A table of ``n`` random runs, whose inputs are independent."""
        rng = np.random.default_rng(seed)
        return pd.DataFrame({name: part.sample(n, rng) for name, part in self.items()})

    def __getitem__(self, name: Hashable) -> Interval | DistributionSpace:
        return self._inputs[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._inputs)

    def __len__(self) -> int:
        return len(self._inputs)

    def __repr__(self) -> str:
        return f"Space({self._inputs})"
