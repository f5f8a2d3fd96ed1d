"""All that studies and plots know of a fit."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..inputs.geometry import Geometry
from ..inputs.runs import Runs
from ..support.messages import listing
from .ensemble import Ensemble


class Predictive(Protocol):
    """The predictive distributions at m runs."""

    def table(self, level: float) -> np.ndarray:
        """A row for each run: the mean, the sd, an equal-tailed interval, and perhaps a median."""

    def logpdf(self, y: np.ndarray) -> np.ndarray: ...


class Predictor(Protocol):
    """What a fit says of one response, in the user's units."""

    name: str
    y: np.ndarray  # The training responses, row by row.
    columns: list[str]  # Of its predictive tables.
    geometry: Geometry  # The training runs. It checks new ones, and measures distances.

    def predictives(self, runs: Runs, *, observed: bool) -> Iterator[tuple[slice, Predictive]]:
        """Chunk by chunk, so that memory does not grow with the number of runs."""

    def left_out(self, *, repeats: bool = False) -> Iterator[tuple[Predictive, np.ndarray]]:
        """In chunks, predictions of rows from the other runs, and the responses in those rows.

        Repeats of an exact row say nothing new, and come only with ``repeats``.
        """

    def noise_sd(self, runs: Runs) -> np.ndarray:
        """That of one observation."""

    def ensemble(self, most: int = 32) -> Ensemble:
        """A few Gaussian processes, for covariances, random surfaces and gradients."""

    def theta(self) -> pd.DataFrame:
        """A row for each draw, and a column for each part."""

    def alphas(self) -> dict[Hashable, tuple[np.ndarray, np.ndarray]]:
        """For each input with a function alpha, values of t and draws of the function there."""


class Predictors(Protocol):
    """What any fit says. That of a single response has one output."""

    geometry: Geometry
    is_single: bool
    is_distribution: bool  # If so, the outputs are its quantiles, named by their levels.

    @property
    def by_output(self) -> Mapping[Hashable, Predictor]: ...

    def thinned(self, draws: int) -> Predictors:
        """With at most so many draws of a posterior."""

    def check(self) -> bool:
        """Warn, and say so, if the fitting went badly or the model does not suit the runs."""


def predictors_of(fit: Any) -> Predictors:
    """A fit hands itself over through the method ``__predictors__``."""
    if not hasattr(fit, "__predictors__"):
        raise TypeError(
            f"Expected a fit, not a {type(fit).__name__}: call fit_mle(), fit_map() or sample() "
            "on the model."
        )
    return fit.__predictors__()


def predictor_of(fit: Any, output: Hashable | None = None) -> Predictor:
    """The named output, or the only one. For a distribution, the name is a quantile's level."""
    several = predictors_of(fit)
    names = list(several.by_output)
    if several.is_distribution:
        if not isinstance(output, float) or not 0 <= output <= 1:
            raise ValueError("The response is a distribution: name a quantile, as output=0.5 does.")
        output = names[np.abs(np.array(names) - output).argmin()]
    if output is None and len(names) == 1:
        output = names[0]
    if output not in names:
        raise ValueError(f"Name one of the outputs {listing(names)} with output=, not {output!r}.")
    return several.by_output[output]


def tabulate_several(
    several: Predictors, runs: Runs, level: float, *, observed: bool
) -> list[np.ndarray]:
    """Each output's predictive table. Repeated runs are predicted once."""
    first, which = runs.distinct()
    distinct, tables = runs.take(first), []
    for own in several.by_output.values():
        table = np.empty((len(first), len(own.columns)))
        for rows, predictive in own.predictives(distinct, observed=observed):
            table[rows] = predictive.table(level)
        tables.append(table[which])
    return tables
