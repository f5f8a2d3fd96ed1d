"""What a design of distributions aims at, in a form that both of its optimisers can use.

Every criterion is a sum of powers of distances, to be made small. A negative exponent spreads the
runs out, and tends to maximin as it grows. A positive one draws each run to the members of a pool
that it is nearest to, and tends to minimax.
"""

from typing import NamedTuple

import numpy as np

from ..distributions.distribution import Distribution

MARGIN = 0.25  # Neighbours include those that are this much too far away to matter yet.


class Goal(NamedTuple):
    """All on [0, 1]. Matrices of distances have a row for each run and a column for each target.

    To spread, the targets are the runs themselves and then ``fixed``; to cover, ``fixed`` alone.
    """

    tau: float
    p: float
    exponent: float  # Infinite for maximin and minimax.
    fixed: list[Distribution]  # The earlier runs, or the pool.
    served: np.ndarray  # From each member of the pool to the nearest earlier run.

    @property
    def covers(self) -> bool:
        return self.exponent > 0

    def exponents(self, first: float, last: float, stages: int) -> np.ndarray:
        """A rising schedule that goes no further than the criterion's own exponent."""
        sizes = np.minimum(np.geomspace(first, last, stages), abs(self.exponent))
        return np.copysign(sizes, self.exponent)

    def uncovered(self, distances: np.ndarray) -> np.ndarray:
        return np.minimum(distances.min(axis=0), self.served)

    def loss(self, distances: np.ndarray, softness: float = np.inf) -> float:
        """The log of the criterion, with an exponent of at most ``softness``; less is better."""
        counted = self.uncovered(distances) if self.covers else distances
        logs = np.sign(self.exponent) * np.log(np.maximum(counted, 1e-300))
        size, top = min(abs(self.exponent), softness), logs.max()
        if size == np.inf:
            return top
        terms = np.exp(size * (logs - top))
        if not self.covers:
            terms[:, : len(terms)] /= 2  # Each pair of runs appears twice.
        return top + np.log(terms.sum()) / size

    def neighbours(self, distances: np.ndarray, exponent: float) -> tuple[np.ndarray, np.ndarray]:
        """The targets that matter: those of run i are ``others[starts[i]:starts[i + 1]]``."""
        if self.covers:
            owner = np.where(distances.min(axis=0) < self.served, distances.argmin(axis=0), -1)
            others = np.argsort(owner, kind="stable")
            runs = owner[others]
        else:
            nearest = distances.min(axis=1, keepdims=True)
            reach = np.maximum(nearest, nearest.mean()) * (MARGIN + 1000 ** (-1 / exponent))
            runs, others = np.nonzero(distances <= reach)
        return np.searchsorted(runs, np.arange(len(distances) + 1)), np.ascontiguousarray(others)
