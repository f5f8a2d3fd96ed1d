"""Box-Cox and logit transforms of the response. The process models the *latent* value T(y)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np
import pandas as pd

from ..gp.observations import Observations
from ..support.aliases import Tensor
from ..support.messages import Message, Option, in_rows, listing

POWERS = {"sqrt": 0.5, "fourth root": 0.25, "log": 0.0}
_LARGEST = 300.0  # Of an exponent, so that a square cannot overflow.


@dataclass(frozen=True)
class Transform:
    """``(y + shift)^power / power`` as in Box and Cox, the log, or a logit of y with shifted ends.

    The shift is zero unless some response lies on a bound. The *margin* is what it would be.
    """

    name: str
    shift: float
    margin: float

    @classmethod
    def of(cls, name: str | None, observations: Observations) -> Transform | None:
        """The margin is a thousandth of the median distance from a bound."""
        if name is None:
            return None
        y, label = observations.y, f"The response {observations.name!r}"
        cls(name, 0.0, 0.0).check(y, observations.inputs.index, label)
        room = np.minimum(y, 1 - y) if name == "logit" else y
        margin = 1e-3 * float(np.median(room[room > 0])) if room.any() else 1e-3
        return cls(name, 0.0 if room.all() else margin, margin)

    def check(self, y: np.ndarray, index: pd.Index, label: str) -> None:
        if (outside := self.outside(y)).any():
            domain = "from 0 to 1" if self.name == "logit" else "of zero or more"
            raise ValueError(
                Message(
                    "{label} is {values} {rows}, but the {name} transform takes values {domain}. "
                    "Correct those rows, or use {remedy}.",
                    label=label,
                    values=listing(y[outside], 3),
                    rows=in_rows(index[outside]),
                    name=self.name,
                    domain=domain,
                    remedy=Option("transform", None),
                )
            )

    def outside(self, y: np.ndarray) -> np.ndarray:
        return (y < 0) | ((y > 1) & (self.name == "logit"))

    def apply(self, observations: Observations) -> Observations:
        """Standard errors follow by the delta method."""
        y, se = observations.y, observations.se
        return replace(
            observations, y=self(y), se=None if se is None else se * np.exp(self.log_slope(y))
        )

    def __call__(self, y: np.ndarray) -> np.ndarray:
        low, high = self._room(y)
        if self.name == "logit":
            return np.log(low) - np.log(high)
        power = POWERS[self.name]
        return low**power / power if power else np.log(low)

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        low, high = self._room(y)
        if self.name == "logit":
            return np.log(1 / low + 1 / high)
        return (POWERS[self.name] - 1) * np.log(low)

    def inverse(self, z: Tensor, library: ModuleType = np) -> Tensor:
        """Within the domain."""
        shift = np.float64(self.shift)
        if self.name == "logit":
            share = 1 / (1 + library.exp(-z.clip(-_LARGEST, _LARGEST)))
            return (share * (1 + 2 * shift) - shift).clip(0, 1)
        if power := POWERS[self.name]:
            return library.maximum(library.maximum(power * z, 0) ** int(1 / power) - shift, 0)
        return library.maximum(library.exp(library.minimum(z, _LARGEST)) - shift, 0)

    def _room(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """To each shifted bound. A value on a bound that training never met is given the margin."""
        low, high = y + self.shift, 1 - y + self.shift
        return np.where(low > 0, low, self.margin), np.where(high > 0, high, self.margin)
