"""Names for the forms in which users may give spaces, criteria and base designs."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from ..distributions.distribution import DistributionLike
from ..distributions.joint import JointDistribution
from ..spaces.space import Space
from ..support.aliases import Table

Criterion: TypeAlias = Literal["maximin", "minimax", "phi_p", "energy", "lattice"]
NumericMethod: TypeAlias = Literal["maximin", "maxpro", "sphere_packing"]
NumericDesign: TypeAlias = Table | np.ndarray | Sequence[float] | Sequence[Sequence[float]]
SpaceLike: TypeAlias = Space | Mapping[Any, Any]  # Or the dict that would make one.
# Joint distributions go with a Pool of them.
Distributions: TypeAlias = Iterable[DistributionLike | JointDistribution]
# A column for each distribution input, or a plain list if there is only one.
DistributionsByInput: TypeAlias = Table | Distributions
Columns: TypeAlias = dict[Hashable, Any]  # Each input's values, as an array or a list.
