"""What a simulator returns, checked, and the table that a campaign makes of it."""

from __future__ import annotations

import math
import statistics
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..distributions.distribution import Distribution, as_distribution, mixture
from ..distributions.polyline import is_scipy

Signature = frozenset[tuple[str | None, bool]]  # Each output's name, and if it is a distribution.
Outputs = dict[str | None, float | Distribution]  # Of one call; a lone output's name is None.


class Result(NamedTuple):
    """One finished run."""

    outputs: dict[str | None, list[Any]]  # The replicates by name; a lone output's is None.
    summary: tuple[float, float] | None = None  # In their place, from a checkpoint of format 1.

    @classmethod
    def of(cls, replicates: list[Outputs], *, average: bool) -> Result:
        """If they are to be averaged, distributions are mixed at once, since they can be large."""
        result = cls({name: [call[name] for call in replicates] for name in replicates[0]})
        for name, is_distribution in result.signature:
            if average and is_distribution:
                result.outputs[name] = [mixture(result.outputs[name])]
        return result

    @property
    def signature(self) -> Signature:
        return signature(
            {
                name: replicates[0] if replicates else 0.0
                for name, replicates in self.outputs.items()
            }
        )

    def averaged(self) -> dict[str, Any]:
        """These sum exactly, so equal replicates give an error of zero, on any processor."""
        if self.summary:
            return dict(zip(("y", "se"), self.summary))
        row: dict[str, Any] = {}
        for name, replicates in self.outputs.items():
            if isinstance(replicates[0], Distribution):
                row[name or "y"] = mixture(replicates)
                continue
            se = (
                statistics.stdev(replicates) / math.sqrt(len(replicates))
                if len(replicates) > 1
                else math.nan
            )
            row |= {name or "y": statistics.mean(replicates), f"{name} se" if name else "se": se}
        return row

    def one_by_one(self) -> list[dict[str, Any]]:
        names = [name or "y" for name in self.outputs]
        return [dict(zip(names, cells)) for cells in zip(*self.outputs.values())]


def signature(outputs: Mapping[str | None, Any]) -> Signature:
    return frozenset((name, isinstance(output, Distribution)) for name, output in outputs.items())


def in_words(returned: Signature) -> str:
    phrases = []
    for name, is_distribution in returned:
        kind = "a distribution" if is_distribution else "a number"
        phrases.append(f"{kind} named {name!r}" if name else kind)
    return " and ".join(sorted(phrases))


def commonest_signature(results: Mapping[int, Result]) -> Signature | None:
    """That of most runs; in a tie, of the earliest."""
    counts = Counter(results[row].signature for row in sorted(results))
    return counts.most_common(1)[0][0] if counts else None


def checked(returned: Any) -> Outputs:
    """One call's outputs by name."""
    if isinstance(returned, pd.Series) and len(returned) > 1:
        returned = returned.to_dict()
    if not isinstance(returned, Mapping):
        return {None: _output(returned, "")}
    if not returned or not all(isinstance(name, str) and name for name in returned):
        raise TypeError(
            f"The simulator returned {returned!r:.60}; a dict needs names that are text."
        )
    if clashes := [name for name in returned if f"{name} se" in returned]:
        raise ValueError(f"The simulator returned '{clashes[0]} se', which names a standard error.")
    return {name: _output(output, f" for {name!r}") for name, output in returned.items()}


def _output(value: Any, where: str) -> float | Distribution:
    if isinstance(value, Distribution) or is_scipy(value):
        return as_distribution(value, f"What the simulator returned{where}")
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "biuf" or np.ma.is_masked(value):
        raise TypeError(
            f"The simulator returned {value!r:.60}{where}, not one real number or a Distribution."
        )
    number = float(array.item())
    if not math.isfinite(number):
        raise ValueError(f"The simulator returned {number}{where}.")
    return number


def table(
    results: Mapping[int, Result], index: pd.Index, replicates: int, *, average: bool
) -> pd.DataFrame:
    """A run without a result is NaN."""
    count = 1 if average else replicates
    rows: list[dict[str, Any]] = []
    for row in range(len(index)):
        if row not in results:
            rows += [{}] * count
        else:
            rows += [results[row].averaged()] if average else results[row].one_by_one()
    if not results:
        return pd.DataFrame(np.nan, index.repeat(count), ["y", "se"] if average else ["y"])
    first_finished = next(cells for cells in rows if cells)
    return pd.DataFrame(rows, index.repeat(count), list(first_finished))
