"""What the two kinds of fit have in common."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from .conditional import ConditionalGP, NewRuns
from .options import Method
from .predictive import Mixture, Student


class FittedGP(Protocol):
    """A fitted process: a `plugin.PluginGP` or a `posterior.PosteriorGP`."""

    method: Method
    conditional: ConditionalGP

    @property
    def left_out(self) -> tuple[Student | Mixture, np.ndarray]:
        """Each run's surface given the rest; factors (draws, runs) on `Observations.variances`."""

    def predictive(self, new: NewRuns) -> Student | Mixture:
        """Of the surface."""

    def noise_variance(self) -> np.ndarray:
        """That of a new observation, for each draw."""

    def pick_draws(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """For each of n random surfaces, a draw of the process and a factor on its errors."""

    def reduced(self, most: int) -> tuple[ConditionalGP, float]:
        """A few draws of the process, and the factor on their covariance that makes it ours."""

    def gamma_draws(self) -> np.ndarray:
        """Shape (draws, coefficients)."""

    def thinned(self, draws: int) -> FittedGP:
        """With at most so many draws."""

    def check(self) -> bool:
        """Warn, and say so, if the fitting itself went badly."""
