"""From the latent surface to the mean of a response that starts at zero, as in a GLM."""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType
from typing import Protocol

import numpy as np
from scipy.special import expit, logit

from ..support.aliases import Tensor
from .box_cox import POWERS

_SOFTNESS = 0.1  # Of the latent value at a typical response.
_SATURATED = 20.0  # On the scale of a logarithm.


class InverseLink(Protocol):
    """An increasing map from the line onto the range from zero to ``total``."""

    @property
    def name(self) -> str: ...

    @property
    def total(self) -> float: ...

    @property
    def reach(self) -> tuple[float, float]:
        """The latent values beyond which the mean is as good as on a bound."""

    def __call__(self, f: Tensor, library: ModuleType = np) -> Tensor: ...

    def link(self, mean: np.ndarray) -> np.ndarray: ...

    def slope(self, f: np.ndarray) -> np.ndarray: ...

    def moved(self, y: np.ndarray, f: np.ndarray, to: float) -> np.ndarray:
        """Responses from runs at f, as they would be at ``to``. Those on a bound stay there."""


@dataclass(frozen=True)
class SoftPower:
    """The inverse of a Box-Cox transform, with a softplus to keep a power increasing."""

    name: str
    unit: float  # A typical response.
    total = np.inf

    @property
    def reach(self) -> tuple[float, float]:
        if not POWERS[self.name]:
            return np.log(self.unit) - _SATURATED, np.log(self.unit) + _SATURATED
        return -_SATURATED * POWERS[self.name] * self._width, np.inf

    def __call__(self, f: Tensor, library: ModuleType = np) -> Tensor:
        power = POWERS[self.name]
        if not power:
            return library.exp(library.minimum(f, 300))
        scaled = f / self._width
        softplus = library.maximum(scaled, 0) + library.log1p(library.exp(-abs(scaled)))
        return (power * self._width * softplus) ** int(1 / power)

    def link(self, mean: np.ndarray) -> np.ndarray:
        power = POWERS[self.name]
        if not power:
            return np.log(mean)
        softplus = mean**power / (power * self._width)
        return self._width * (softplus + np.log(-np.expm1(-softplus)))

    def slope(self, f: np.ndarray) -> np.ndarray:
        power = POWERS[self.name]
        return self(f) ** (1 - power) * expit(f / self._width) if power else self(f)

    def moved(self, y: np.ndarray, f: np.ndarray, to: float) -> np.ndarray:
        return y * (self(np.array(to)) / self(f))

    @property
    def _width(self) -> np.float64:
        """Of the softplus's bend."""
        return np.float64(_SOFTNESS * self.unit ** POWERS[self.name] / POWERS[self.name])


@dataclass(frozen=True)
class Logistic:
    total: float
    name = "logit"
    reach = (-_SATURATED, _SATURATED)

    def __call__(self, f: Tensor, library: ModuleType = np) -> Tensor:
        return np.float64(self.total) / (1 + library.exp(-library.maximum(f, -300)))

    def link(self, mean: np.ndarray) -> np.ndarray:
        return logit(mean / self.total)

    def slope(self, f: np.ndarray) -> np.ndarray:
        return self.total * expit(f) * expit(-f)

    def moved(self, y: np.ndarray, f: np.ndarray, to: float) -> np.ndarray:
        return self.total * expit(self.link(y) + (to - f))
