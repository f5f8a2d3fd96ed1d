"""The options of a model."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import pandas as pd

from ..inputs.geometry import Geometry
from ..inputs.runs import Runs
from ..kriging.kernels import KERNELS
from ..support import checks
from ..support.aliases import StandardErrors
from ..support.archive import FORMAT
from .priors import Priors
from .trend import Trend, TrendName

Kernel: TypeAlias = Literal["gaussian", "matern52", "matern32", "exponential"]
Metric: TypeAlias = Literal["w2", "learned"]
Noise: TypeAlias = Literal["estimate", "varying"] | StandardErrors | None
TransformName: TypeAlias = Literal["log", "sqrt", "logit", "fourth root"]
TransformOption: TypeAlias = TransformName | Literal["auto"] | None
Method: TypeAlias = Literal["mle", "map", "nuts"]


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """As `WassersteinGP` documents them. The noise goes with the `Observations`."""

    kernel: Kernel = "gaussian"
    trend: TrendName | Trend = "linear"
    knots: int | None = None
    priors: Priors = None
    metric: Metric = "w2"
    separable: bool = False
    transform: TransformOption = None
    log: Collection[Hashable] = ()
    variance_inflation: float = 1.0  # The factor on every predictive variance of the surface.
    format_version: int = FORMAT  # That of the file that a fit came from, whose rules it keeps.

    def __post_init__(self) -> None:
        checks.choice(self.kernel, "kernel", KERNELS)
        checks.flag(self.separable, "separable")
        if self.transform is not None:
            checks.choice(
                self.transform, "transform, unless None,", [*get_args(TransformName), "auto"]
            )
        names = self.log if pd.api.types.is_list_like(self.log) else [self.log]
        object.__setattr__(self, "log", () if self.log is None else tuple(names))

    def geometry(self, runs: Runs) -> Geometry:
        return Geometry(runs, self.metric, self.log)
