"""Base designs for whole numbers, categories and pools, and designs chosen among whole runs."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..distributions.distribution import Distribution
from ..inputs.columns import objects
from ..spaces.encodings import encoding_of
from ..spaces.parts import Choice, DistributionSpace, Integer
from ..spaces.pool import Pool, barycentres
from .selection import choose

EXPONENT = 15.0
_CANDIDATES = 1500


def balanced(levels: int, n: int, used: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """``n`` more of so many levels, in order, so that with those ``used`` their counts are even."""
    counts, added = np.bincount(used, minlength=levels), np.zeros(levels, dtype=int)
    ties = rng.random(levels) / 2
    for _ in range(n):
        added[(counts + added + ties).argmin()] += 1
    return np.arange(levels).repeat(added)


def whole_numbers(
    part: Integer, unit: np.ndarray, earlier: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Values in the order of ``unit``: balanced, or the nearest if levels outnumber runs."""
    levels = part.high - part.low + 1
    if levels > len(unit) + len(earlier):
        return part.low + np.rint(unit * (levels - 1)).astype(int)
    used = earlier[(earlier >= part.low) & (earlier <= part.high)].astype(int) - part.low
    return part.low + balanced(levels, len(unit), used, rng)[np.argsort(np.argsort(unit))]


def levels(part: Choice, n: int, earlier: Sequence[Any], rng: np.random.Generator) -> np.ndarray:
    used = np.array([part.levels.index(own) for own in earlier if own in part.levels], dtype=int)
    return objects(part.levels)[balanced(len(part.levels), n, used, rng)]


def selected(
    part: Pool | DistributionSpace,
    n: int,
    criterion: str,
    p: float,
    target: Sequence[Any] | None,
    earlier: Sequence[Any],
    rng: np.random.Generator,
    exponent: float = EXPONENT,
) -> list[Any]:
    """Distributions chosen among a sample of the part, to stand for it or for a ``target``."""
    own, count = encoding_of(part), max(_CANDIDATES, 2 * n)
    genes = own.random(count, rng)
    if isinstance(part, Pool):
        typical = barycentres(part).embed_codes(genes)
        corners = barycentres(part).corners()
        extremes = np.argsort(
            -((barycentres(part).embed_codes(corners) - typical.mean(axis=0)) ** 2).sum(axis=1)
        )
        genes = np.unique(np.vstack([genes, corners[extremes[:count]]]), axis=0)
        features = barycentres(part).embed_codes(genes)
    else:
        features = typical = own.embed(own.decode(genes))
    if target is not None:
        typical = own.embed(target)
    before = own.embed(earlier) if len(earlier) else features[:0]
    chosen = list(
        own.decode(genes[choose(criterion, n, features, typical, before, p, exponent, rng)])
    )
    return sorted(chosen, key=Distribution.mean) if isinstance(chosen[0], Distribution) else chosen


def rows(
    parts: Mapping[Hashable, Any],
    n: int,
    criterion: str,
    candidates: Mapping[Hashable, Any],
    earlier: Mapping[Hashable, Any],
    rng: np.random.Generator,
) -> np.ndarray:
    """The places of ``n`` whole runs among the candidates, under the mixed distance W_{2,2}."""

    def features(columns: Mapping[Hashable, Any]) -> np.ndarray:
        own = [encoding_of(part).embed(columns[name]) for name, part in parts.items()]
        return np.hstack([values / np.sqrt(values.shape[1]) for values in own])

    count = len(next(iter(candidates.values())))
    if count < n:
        raise ValueError(
            f"Only {count} runs are left to choose {n} from. Give history_match a larger n."
        )
    some = rng.permutation(count)[: max(_CANDIDATES, 2 * n)]
    own = features({name: column[some] for name, column in candidates.items()})
    return some[
        choose(criterion, n, own, own, features(earlier) if earlier else own[:0], 2, EXPONENT, rng)
    ]
