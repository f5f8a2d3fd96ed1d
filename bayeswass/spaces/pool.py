"""Distributions like some measured ones."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ..distributions import sliced
from ..distributions.distances import as_distributions
from ..distributions.distribution import barycentre
from ..distributions.joint import JointDistribution, matched
from ..inputs.columns import objects
from ..support import checks

LEVELS = (np.arange(128) + 0.5) / 128
_PARTNERS = 2


class Pool:
    """The Wasserstein barycentres of these distributions; of joint ones, the members themselves.

    Attributes
    ----------
    members : tuple
    """

    def __init__(self, distributions: Iterable[Any]) -> None:
        if not isinstance(distributions, Iterable) or not (given := list(distributions)):
            raise ValueError("A Pool takes a list of one or more distributions.")
        if isinstance(given[0], JointDistribution):
            given = [matched(mu, given[0].names, f"Member {i}") for i, mu in enumerate(given)]
        else:
            given = as_distributions(given, "distributions")
        self.members: tuple[Any, ...] = tuple(dict.fromkeys(given))
        self._blends = Barycentres(self.members)

    def sample(self, n: int, seed: checks.Seed = None) -> list[Any]:
        """Each is a random member, moved up to half way toward two others that are not far off."""
        return [
            *self._blends.decode(
                self._blends.random(checks.count(n, "n"), np.random.default_rng(seed))
            )
        ]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pool) and self.members == other.members

    def __hash__(self) -> int:
        return hash(self.members)

    def __repr__(self) -> str:
        return f"Pool({len(self.members)} distributions)"


class Barycentres:
    """A pool's distributions as rows of three members and their weights. See `genes.Encoding`.

    A blend of all the members would always lie near their centre.
    """

    def __init__(self, members: tuple[Any, ...]) -> None:
        self.members, self.is_joint = objects(members), isinstance(members[0], JointDistribution)

    @cached_property
    def _scales(self) -> np.ndarray:
        return sliced.pooled_scales(self.members)

    @cached_property
    def _raw(self) -> np.ndarray:
        return self._quantiles(self.members)

    @cached_property
    def diameter(self) -> float:
        """Nearly the largest W2 between two members."""
        far = self._raw[cdist(self._raw[:1], self._raw).argmax()]
        return float(cdist(far[None], self._raw).max() / np.sqrt(len(far))) or 1.0

    def embed(self, values: Any) -> np.ndarray:
        return self._quantiles(values) / self.diameter

    def embed_codes(self, genes: np.ndarray) -> np.ndarray:
        """As `embed` of `decode`, without making the distributions."""
        which, weights = np.hsplit(genes, 2)
        return np.einsum("nk,nkl->nl", weights, self._raw[which.astype(int)]) / self.diameter

    def corners(self) -> np.ndarray:
        """The members themselves."""
        which = np.arange(len(self.members))[:, None].repeat(1 + _PARTNERS, axis=1)
        return np.hstack([which, np.eye(1 + _PARTNERS)[0 * which[:, 0]]])

    def random(self, n: int, rng: np.random.Generator) -> np.ndarray:
        count = len(self.members)
        anchors = np.resize(rng.permutation(count), n)
        if self.is_joint or count == 1:
            return self.corners()[rng.permutation(anchors)]
        rivals = (
            anchors[:, None, None] + rng.integers(1, count, (n, _PARTNERS, min(count // 5 + 1, 4)))
        ) % count
        coarse = self._raw[:, 4::8]
        nearest = (
            ((coarse[rivals] - coarse[anchors][:, None, None]) ** 2).sum(axis=3).argmin(axis=2)
        )
        partners = np.take_along_axis(rivals, nearest[..., None], 2)[..., 0]
        moved = rng.random((n, 1)) / 2
        weights = np.hstack([1 - moved, moved * rng.dirichlet(np.ones(_PARTNERS), n)])
        return rng.permutation(np.hstack([anchors[:, None], partners, weights]))

    def mutate(
        self, genes: np.ndarray, size: np.ndarray, fresh: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Shift the weights, and give a member that has none left the place of another."""
        if self.is_joint:
            return np.where(rng.random((len(genes), 1)) < 0.3, fresh, genes)
        which, weights = np.hsplit(genes, 2)
        which = np.where(weights > 0, which, fresh[:, : 1 + _PARTNERS])
        weights = (weights + 2 * size[:, None] * rng.standard_normal(weights.shape)).clip(0)
        weights[:, 0] += ~weights.any(axis=1)
        return np.hstack([which, weights / weights.sum(axis=1, keepdims=True)])

    def decode(self, genes: np.ndarray) -> np.ndarray:
        which, weights = np.hsplit(genes, 2)
        return objects(
            [
                self.members[int(own[0])]
                if shares[0] == 1
                else barycentre(self.members[own.astype(int)], shares)
                for own, shares in zip(which, weights)
            ]
        )

    def contains(self, values: np.ndarray) -> np.ndarray:
        """Roughly: whether they are near some member, or the middle of them all."""
        centres = np.vstack([self._raw, self._raw.mean(axis=0)]) / self.diameter
        return cdist(self.embed(values), centres).min(axis=1) < 0.25 * np.sqrt(centres.shape[1])

    def _quantiles(self, values: Any) -> np.ndarray:
        if not self.is_joint:
            return np.reshape([mu.ppf(LEVELS) for mu in values], (-1, len(LEVELS)))
        names = self.members[0].names
        return sliced.quantiles(
            [matched(mu, names, "A run") for mu in values], self._scales, LEVELS[4::8]
        )


def barycentres(pool: Pool) -> Barycentres:
    return pool._blends
