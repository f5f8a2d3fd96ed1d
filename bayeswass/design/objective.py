"""What a design of distributions aims at, in a form that both of its optimisers can use.

Every criterion is a sum of powers of distances, to be made small. A negative exponent spreads the
runs out, and tends to maximin as it grows. A positive one draws each run to the members of a pool
that it is nearest to, and tends to minimax.
"""

from typing import NamedTuple

import numpy as np

from ..distributions.distribution import Distribution

EXPONENT = 15.0  # Of phi_p, by default.
MARGIN = 0.25  # Neighbours include those that are this much too far away to matter yet.


class Objective(NamedTuple):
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

    def loss(self, distances: np.ndarray, max_exponent: float = np.inf) -> float:
        """The log of the criterion, at a power of at most ``max_exponent``; less is better."""
        counted = self.uncovered(distances) if self.covers else distances
        logs = np.sign(self.exponent) * np.log(np.maximum(counted, 1e-300))
        power = min(abs(self.exponent), max_exponent)
        largest = logs.max()
        if power == np.inf:
            return largest
        terms = np.exp(power * (logs - largest))
        if not self.covers:
            terms[:, : len(terms)] /= 2  # Each pair of runs appears twice.
        return largest + np.log(terms.sum()) / power

    def neighbours(self, distances: np.ndarray, exponent: float) -> tuple[np.ndarray, np.ndarray]:
        """The targets that matter: those of run i are ``others[starts[i]:starts[i + 1]]``."""
        if self.covers:
            owner = np.where(distances.min(axis=0) < self.served, distances.argmin(axis=0), -1)
            others = np.argsort(owner, kind="stable")
            runs = owner[others]
        else:
            nearest = distances.min(axis=1, keepdims=True)
            radius = np.maximum(nearest, nearest.mean()) * (MARGIN + 1000 ** (-1 / exponent))
            runs, others = np.nonzero(distances <= radius)
        return np.searchsorted(runs, np.arange(len(distances) + 1)), np.ascontiguousarray(others)
