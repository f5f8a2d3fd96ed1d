"""Which outputs are the points of one curve."""

import re
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np

FEW_OUTPUTS = 6  # No more than this are taken one by one, however they are named.

_NUMBERED = re.compile(r"(.*?)((?:(?<!\w)-)?\d+(?:\.\d+)?(?:e[-+]?\d+)?)(\D*)", re.S)
_LIKE_SIZE = 3  # The typical ratio between the sds of neighbours. Beyond it the units may differ.


class Curve(NamedTuple):
    stem: str  # What the points' names have in common, such as "week".
    positions: dict[Hashable, float]  # Of each point on the curve's own axis, in rising order.

    @property
    def label(self) -> str:
        first, *_, last = self.positions
        return f"{first} to {last}"


def find_curves(
    responses: Mapping[Hashable, np.ndarray], least: int = FEW_OUTPUTS + 1
) -> list[Curve]:
    """Outputs that are named by numbers, or by one word and a number, and are of like size."""
    by_pattern: dict[tuple[str, str], dict[Hashable, float]] = {}
    for name in responses:
        if isinstance(name, Real):
            by_pattern.setdefault(("", ""), {})[name] = float(name)
        elif isinstance(name, str) and (match := _NUMBERED.fullmatch(name)):
            by_pattern.setdefault((match[1], match[3]), {})[name] = float(match[2])
    sds = {name: np.nanstd(y) if np.isfinite(y).any() else 0 for name, y in responses.items()}
    curves = []
    for (before, after), positions in by_pattern.items():
        points = sorted(positions, key=positions.__getitem__)
        steps = np.diff(np.log([sds[name] for name in points if sds[name] > 0]))
        if len(points) >= least and (not steps.size or np.median(abs(steps)) < np.log(_LIKE_SIZE)):
            stem = " ".join(filter(None, (part.strip(" _=([])") for part in (before, after))))
            curves.append(Curve(stem, {name: positions[name] for name in points}))
    return curves
