"""What a `Pool`, a `Measured` and a `Ball` have in common."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ..support import checks
from ..support.region import Region
from .parts import MOST_DISTRIBUTIONS

LEVELS = (np.arange(128) + 0.5) / 128
_STAND_INS = 200


class SetEncoding(ABC):
    """An `encodings.Encoding` that compares distributions by their quantiles."""

    is_joint = are_whole = False
    _near = 0.25  # Of the diameter.

    @abstractmethod
    def random(self, n: int, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def mutate(
        self, codes: np.ndarray, size: np.ndarray, fresh: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray: ...

    @abstractmethod
    def decode(self, codes: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def corners(self) -> np.ndarray:
        """The codes of the distributions that the user gave."""

    @cached_property
    def members(self) -> np.ndarray:
        """Distributions that stand for the whole set. They are the same every time."""
        return self.decode(self.random(_STAND_INS, np.random.default_rng(0)))

    @cached_property
    def diameter(self) -> float:
        """Nearly the largest W2 between two members."""
        quantiles = self._member_quantiles
        farthest = quantiles[cdist(quantiles[:1], quantiles).argmax()]
        return float(cdist(farthest[None], quantiles).max() / np.sqrt(len(farthest))) or 1.0

    def embed(self, values: Any) -> np.ndarray:
        return self._quantiles(values) / self.diameter

    def embed_codes(self, codes: np.ndarray) -> np.ndarray:
        return self.embed(self.decode(codes))

    def contains(self, values: np.ndarray) -> np.ndarray:
        """Roughly: whether they are near some member, or the middle of them all."""
        quantiles = self._member_quantiles
        centres = np.vstack([quantiles, quantiles.mean(axis=0)]) / self.diameter
        return cdist(self.embed(values), centres).min(axis=1) < self._near * np.sqrt(
            centres.shape[1]
        )

    @cached_property
    def _member_quantiles(self) -> np.ndarray:
        return self._quantiles(self.members)

    def _quantiles(self, values: Any) -> np.ndarray:
        return np.reshape([mu.ppf(LEVELS) for mu in values], (-1, len(LEVELS)))


class DistributionSet(Region):
    """A part of a space that is described by some distributions, and not by a range."""

    def __init__(self, encoding: SetEncoding, identity: tuple[Any, ...]) -> None:
        self._encoding, self._identity = encoding, identity

    def sample(self, n: int, seed: checks.Seed = None) -> list[Any]:
        """Random distributions from it."""
        n = checks.count(n, "n", most=MOST_DISTRIBUTIONS)
        return list(self._encoding.decode(self._encoding.random(n, np.random.default_rng(seed))))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


def encoding_of_set(part: DistributionSet) -> SetEncoding:
    return part._encoding
