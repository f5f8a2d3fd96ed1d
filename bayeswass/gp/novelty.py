"""Noticing a new distribution that is unlike the training ones in a way that matters to the fit.

Intervals that were set from held-out errors are untested where the fit is much less sure than it
was of any held-out run.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from ..inputs.runs import Runs
from ..support import checks
from ..support.messages import Message, in_rows, listing
from .conditional import ConditionalGP, NewRuns

_LESS_SURE = 2  # A predictive sd, over the largest among the training runs when each is left out.


class Novelty:
    def __init__(self, conditional: ConditionalGP) -> None:
        self._conditional = conditional.thinned(2)
        left_out = self._conditional.without_noise(self._conditional.left_out()[1]).mean(axis=0)
        self._limit = _LESS_SURE**2 * conditional.variance_inflation * left_out.max()

    def of(self, runs: Runs, new: NewRuns) -> dict[Hashable, np.ndarray]:
        """By distribution input, the runs that would be familiar with its nearest training value.

        Runs that are far outside the training runs have a warning of their own.
        """
        geometry = self._conditional.gp.geometry
        is_unsure = (self._variances(new) > self._limit) & ~geometry.far(new.squared).any(axis=0)
        is_unsure &= ~geometry.departures(runs).any(axis=0)
        found = {}
        for name in runs.distributions if is_unsure.any() else ():
            nearest = new.squared[geometry.slices[name]].sum(axis=0).argmin(axis=0)
            swapped = replace(runs, values=runs.values | {name: geometry.runs[name][nearest]})
            variances = self._variances(self._conditional.prepare(swapped.take(is_unsure)))
            found[name] = is_unsure.copy()
            found[name][is_unsure] = variances <= self._limit
        return found

    def _variances(self, new: NewRuns) -> np.ndarray:
        return self._conditional.moments(new._replace(local_inflation=None))[1].mean(axis=0)


def warn_of_novelty(rows_by_input: Mapping[Hashable, list[Hashable]]) -> None:
    if names := [name for name, rows in rows_by_input.items() if rows]:
        checks.warn(
            Message(
                "The distribution {names} is unlike all the training ones {rows}, in a way that "
                "matters to the fit. The intervals there are wide, but no held-out run has tested "
                "them. Add runs with such distributions.",
                names=listing(names),
                rows=in_rows(dict.fromkeys(row for name in names for row in rows_by_input[name])),
            )
        )
