"""What a simulator returns, checked, and the table that a campaign makes of it."""

from __future__ import annotations

import math
import re
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence, Sized
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ..distributions.distribution import Distribution, as_distribution, mixture
from ..distributions.polyline import is_scipy

Signature = frozenset[tuple[str | None, bool]]  # Each output's name, and if it is a distribution.
Outputs = dict[str | None, float | Distribution]  # Of one call; a lone output's name is None.

POINT = re.compile(r"\[[-+.e\d]+\]$")  # How the name of a point of a curve ends.


class Result(NamedTuple):
    """One finished run."""

    outputs: dict[str | None, list[Any]]  # The replicates by name; a lone output's is None.
    summary: tuple[float, float] | None = None  # In their place, from a checkpoint of format 1.

    @classmethod
    def of(cls, replicates: list[Outputs], *, average: bool) -> Result:
        """If they are to be averaged, distributions are mixed at once, since they can be large."""
        names = dict.fromkeys(name for call in replicates for name in call)
        result = cls({name: [call.get(name, math.nan) for call in replicates] for name in names})
        for name in names if average else ():
            if isinstance(result.outputs[name][0], Distribution):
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
            replicates = [value for value in replicates if not math.isnan(value)]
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
    """A curve counts once, since it may end at any point."""
    return frozenset(
        (name and POINT.sub("[]", name), isinstance(output, Distribution))
        for name, output in outputs.items()
    )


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
    """One call's outputs by name. A curve gives one for each point that it has."""
    if isinstance(returned, pd.Series) and len(returned) > 1 and not _is_curve(returned):
        returned = returned.to_dict()
    if _is_curve(returned):
        returned = {"y": returned}
    if not isinstance(returned, Mapping):
        return {None: _output(returned, "")}
    if not returned or not all(isinstance(name, str) and name for name in returned):
        raise TypeError(
            f"The simulator returned {returned!r:.60}; a dict needs names that are text."
        )
    if clashes := [name for name in returned if f"{name} se" in returned]:
        raise ValueError(f"The simulator returned '{clashes[0]} se', which names a standard error.")
    outputs: Outputs = {}
    for name, output in returned.items():
        for key, value in _points(name, output) if _is_curve(output) else [(name, output)]:
            if key in outputs:
                raise ValueError(f"The simulator returned {key!r} twice.")
            outputs[key] = _output(value, f" for {key!r}")
    return outputs


def _is_curve(value: object) -> bool:
    """An array of several numbers, or a Series of them on an axis of numbers."""
    if isinstance(value, pd.Series):
        return len(value) > 1 and value.index.dtype.kind in "iuf"
    is_flat = isinstance(value, np.ndarray) and value.ndim == 1
    return (is_flat or isinstance(value, list | tuple)) and len(cast(Sized, value)) > 1


def _points(name: str, curve: pd.Series | np.ndarray | Sequence[float]) -> list[tuple[str, object]]:
    points = (curve if isinstance(curve, pd.Series) else pd.Series(curve)).dropna()
    if points.empty:
        raise ValueError(f"The simulator returned nothing but NaN for {name!r}.")
    return [(f"{name}[{at:.12g}]", value) for at, value in points.items()]


def _output(value: Any, where: str) -> float | Distribution:
    if isinstance(value, Distribution) or is_scipy(value):
        return as_distribution(value, f"What the simulator returned{where}")
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "biuf" or np.ma.is_masked(value):
        raise TypeError(
            f"The simulator returned {value!r:.60}{where}, not a real number, a curve of them or a "
            "Distribution."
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
    names = dict.fromkeys(name for cells in sorted(rows, key=len, reverse=True) for name in cells)
    return pd.DataFrame(rows, index.repeat(count), list(names))
