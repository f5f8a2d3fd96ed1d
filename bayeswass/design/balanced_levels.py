"""Base designs for whole numbers and categories, in which the levels are used equally often."""

from collections.abc import Hashable, Sequence

import numpy as np

from ..inputs.columns import objects
from ..spaces.parts import Choice, Integer


def balanced(levels: int, n: int, used: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """``n`` more of so many levels, in order, so that with those ``used`` their counts are even."""
    counts = np.bincount(used, minlength=levels)
    added = np.zeros(levels, dtype=int)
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


def categories(
    part: Choice, n: int, earlier: Sequence[Hashable], rng: np.random.Generator
) -> np.ndarray:
    used = np.array(
        [part.levels.index(level) for level in earlier if level in part.levels], dtype=int
    )
    return objects(part.levels)[balanced(len(part.levels), n, used, rng)]
