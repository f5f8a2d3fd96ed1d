"""Designs drawn from a candidate set: of one input's distributions, or of whole runs."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..distributions.distribution import Distribution
from ..spaces.distribution_set import DistributionSet, encoding_of_set
from ..spaces.encodings import encoding_of
from ..spaces.parts import DistributionSpace
from .aliases import Criterion
from .objective import EXPONENT
from .subset_selection import choose

_CANDIDATES = 1500


def select_distributions(
    part: DistributionSet | DistributionSpace,
    n: int,
    criterion: Criterion,
    p: float,
    target: Sequence[object] | None,
    earlier: Sequence[object],
    rng: np.random.Generator,
    exponent: float = EXPONENT,
) -> list[Any]:
    """Distributions chosen among a sample of the part, to stand for it or for a ``target``."""
    encoding = encoding_of(part)
    count = max(_CANDIDATES, 2 * n)
    codes = encoding.random(count, rng)
    if isinstance(part, DistributionSet):
        blends = encoding_of_set(part)
        typical = blends.embed_codes(codes)
        corners = blends.corners()
        from_centre = ((blends.embed_codes(corners) - typical.mean(axis=0)) ** 2).sum(axis=1)
        extremes = corners[np.argsort(-from_centre)[:count]]
        codes, first = np.unique(np.vstack([codes, extremes]), axis=0, return_index=True)
        points = np.vstack([typical, blends.embed_codes(extremes)])[first]
    else:
        points = typical = encoding.embed(encoding.decode(codes))
    if target is not None:
        typical = encoding.embed(target)
    before = encoding.embed(earlier) if len(earlier) else points[:0]
    places = choose(criterion, n, points, typical, before, p, exponent, rng)
    chosen = list(encoding.decode(codes[places]))
    return sorted(chosen, key=Distribution.mean) if isinstance(chosen[0], Distribution) else chosen


def select_runs(
    parts: Mapping[Hashable, Any],
    n: int,
    criterion: Criterion,
    candidates: Mapping[Hashable, Any],
    earlier: Mapping[Hashable, Any],
    rng: np.random.Generator,
) -> np.ndarray:
    """The places of ``n`` whole runs among the candidates, under the mixed distance W_{2,2}."""

    def embed(columns: Mapping[Hashable, Any]) -> np.ndarray:
        blocks = [encoding_of(part).embed(columns[name]) for name, part in parts.items()]
        return np.hstack([block / np.sqrt(block.shape[1]) for block in blocks])

    count = len(next(iter(candidates.values())))
    if count < n:
        raise ValueError(
            f"Only {count} runs are left to choose {n} from. Give history_match a larger n."
        )
    sample = rng.permutation(count)[: max(_CANDIDATES, 2 * n)]
    points = embed({name: column[sample] for name, column in candidates.items()})
    before = embed(earlier) if earlier else points[:0]
    return sample[choose(criterion, n, points, points, before, 2, EXPONENT, rng)]
