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


class Result(NamedTuple):
    """One finished run."""

    outputs: dict[str | None, list[Any]]  # The replicates by name; a lone output's is None.
    summary: tuple[float, float] | None = None  # In their place, from a checkpoint of format 1.

    @classmethod
    def of(cls, replicates: list[dict[str | None, Any]], *, average: bool) -> Result:
        """If they are to be averaged, distributions are mixed at once, since they can be large."""
        result = cls({name: [own[name] for own in replicates] for name in replicates[0]})
        for name, is_distribution in result.signature:
            if average and is_distribution:
                result.outputs[name] = [mixture(result.outputs[name])]
        return result

    @property
    def signature(self) -> Signature:
        return signature({name: own[0] if own else 0.0 for name, own in self.outputs.items()})

    def averaged(self) -> dict[str, Any]:
        """These sum exactly, so equal replicates give an error of zero, on any processor."""
        if self.summary:
            return dict(zip(("y", "se"), self.summary))
        row: dict[str, Any] = {}
        for name, own in self.outputs.items():
            if isinstance(own[0], Distribution):
                row[name or "y"] = mixture(own)
                continue
            se = statistics.stdev(own) / math.sqrt(len(own)) if len(own) > 1 else math.nan
            row |= {name or "y": statistics.mean(own), f"{name} se" if name else "se": se}
        return row

    def one_by_one(self) -> list[dict[str, Any]]:
        names = [name or "y" for name in self.outputs]
        return [dict(zip(names, cells)) for cells in zip(*self.outputs.values())]


def signature(outputs: Mapping[str | None, Any]) -> Signature:
    return frozenset((name, isinstance(own, Distribution)) for name, own in outputs.items())


def in_words(own: Signature) -> str:
    kinds = {False: "a number", True: "a distribution"}
    return " and ".join(sorted(kinds[kind] + f" named {name!r}" * bool(name) for name, kind in own))


def usual(results: Mapping[int, Result]) -> Signature | None:
    """That of most runs; in a tie, of the earliest."""
    counts = Counter(results[row].signature for row in sorted(results))
    return counts.most_common(1)[0][0] if counts else None


def checked(value: Any) -> dict[str | None, Any]:
    """One call's outputs by name."""
    if isinstance(value, pd.Series) and len(value) > 1:
        value = value.to_dict()
    if not isinstance(value, Mapping):
        return {None: _output(value, "")}
    if not value or not all(isinstance(name, str) and name for name in value):
        raise TypeError(f"The simulator returned {value!r:.60}; a dict needs names that are text.")
    if clashes := [name for name in value if f"{name} se" in value]:
        raise ValueError(f"The simulator returned '{clashes[0]} se', which names a standard error.")
    return {name: _output(own, f" for {name!r}") for name, own in value.items()}


def _output(value: Any, where: str) -> float | Distribution:
    if isinstance(value, Distribution) or is_scipy(value):
        return as_distribution(value, f"What the simulator returned{where}")
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "biuf" or np.ma.is_masked(value):
        raise TypeError(
            f"The simulator returned {value!r:.60}{where}, not one real number or a Distribution."
        )
    if not math.isfinite(number := float(array.item())):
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
        return pd.DataFrame(np.nan, index.repeat(count), ["y", "se"][: 1 + average])
    return pd.DataFrame(rows, index.repeat(count), list(next(row for row in rows if row)))
