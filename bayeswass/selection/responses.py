"""What the responses show of their range, and the models of the response that suit it."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from ..gp.observations import Observations
from ..gp.options import Bounds

Settings = dict[str, Any]  # By the name of each option of `WassersteinGP`.
RESPONSE_OPTIONS = frozenset({"transform", "family", "bounds"})

_SEVERAL = 3


def shared_extremes(observations: Observations) -> Bounds:
    """The least and the greatest response, if several runs share it and no other value so many.

    A factorial design, or rounding, would tie the values between them too.
    """
    values, value_of_row = np.unique(observations.y, return_inverse=True)
    if len(values) < 3:
        return None, None
    pairs = np.unique([value_of_row, observations.inputs.distinct()[1]], axis=1)
    runs = np.bincount(pairs[0])
    least = max(_SEVERAL, runs[1:-1].max() + 1)
    low, high = (float(values[end]) if runs[end] >= least else None for end in (0, -1))
    if low is not None and low > 0 and (values == np.rint(values)).all():
        low = None  # The least count is often the commonest.
    return low, high


def shown_bounds(observations: Observations, lowest: float, highest: float) -> Bounds:
    """Shared extremes; or else zero, or zero and one, if only a plain model's limits pass them."""
    y, (low, high) = observations.y, shared_extremes(observations)
    is_share = y.min() >= 0 and y.max() <= 1
    if high is None and is_share and highest > 1 > y.min() and _may_stop_at(1, observations):
        high = 1.0
    if low is None and y.min() >= 0 and (lowest < 0 or high == 1) and _may_stop_at(0, observations):
        low = 0.0
    return low, high


def _may_stop_at(bound: float, observations: Observations) -> bool:
    """A lone exact run on it is likelier to be a round number at the edge of a grid."""
    return observations.noise != "exact" or (observations.y == bound).sum() != 1


def is_yes_or_no(y: np.ndarray) -> bool:
    return set(np.unique(y)) == {0, 1}


def response_models(
    observations: Observations, bounds: Bounds, free: Collection[str]
) -> list[Settings]:
    """The transforms and families that keep within these bounds, from the plainest."""
    y, (low, high) = observations.y, bounds
    on_a_bound = np.isin(y, [end for end in bounds if end is not None]).any()
    is_positive = y.min() >= 0 and np.ptp(y) > 0 and low in (None, 0)
    is_share = is_positive and y.max() <= 1 and high in (None, 1)
    plain: Settings = {"family": "normal", "transform": None, "bounds": bounds}
    models = [plain]

    may_have_family = "family" in free and observations.estimates_noise
    if may_have_family:
        families = ["binomial"] if is_share or None not in bounds else []
        if is_positive or low is not None:
            families.insert(0 if high is None else len(families), "positive")
        place = 0 if low == 0 else 1  # Noise seldom stays normal all the way down to zero.
        models[place:place] = [plain | {"family": family} for family in families]

    names = []
    if is_positive and high is None:
        names = ["log"] if y.all() else []
        if not may_have_family:  # Its link is a root already.
            names = ["sqrt", "fourth root", *names]
    elif is_share and high == 1 and not on_a_bound and not may_have_family:
        names = ["logit"]
    if "transform" in free and ("bounds" in free or not on_a_bound):  # Given bounds do censor.
        models += [plain | {"transform": name} for name in names]
    return models
