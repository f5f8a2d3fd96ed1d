"""All that studies and plots know of a fit."""

from collections.abc import Hashable, Iterator
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..inputs.geometry import Geometry
from ..inputs.runs import Runs
from .ensemble import Ensemble


class Predictive(Protocol):
    """The predictive distributions at m runs."""

    def table(self, level: float) -> np.ndarray:
        """A row for each run: the mean, the sd, an equal-tailed interval, and perhaps more."""

    def logpdf(self, y: np.ndarray) -> np.ndarray: ...


class Surrogate(Protocol):
    """What a fit says of one response."""

    name: str
    y: np.ndarray  # The training responses, row by row.
    columns: list[str]  # Of its predictive tables.

    @property
    def geometry(self) -> Geometry:
        """The training runs. It checks new ones, and measures distances."""

    def predictives(self, runs: Runs, *, observed: bool) -> Iterator[tuple[Any, Predictive]]:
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

    def check(self) -> None:
        """Warn if the fitting went badly, or the model does not suit the runs."""


def as_surrogate(fit: Any) -> Surrogate:
    """A fit hands over its surrogate through the method ``__surrogate__``."""
    if not hasattr(fit, "__surrogate__"):
        raise TypeError(
            f"Expected a fit, not a {type(fit).__name__}: call fit_mle(), fit_map() or sample() "
            "on the model."
        )
    return fit.__surrogate__()


def tabulate(surrogate: Surrogate, runs: Runs, level: float, *, observed: bool) -> pd.DataFrame:
    """The table of a fit's ``predict``. Repeated runs are predicted once."""
    first, which = runs.distinct()
    table = np.empty((len(first), len(surrogate.columns)))
    for rows, predictive in surrogate.predictives(runs.take(first), observed=observed):
        table[rows] = predictive.table(level)
    return pd.DataFrame(table[which], index=runs.index, columns=surrogate.columns)


def tabulate_left_out(surrogate: Surrogate, index: pd.Index, level: float) -> pd.DataFrame:
    tables = [predictive.table(level) for predictive, _ in surrogate.left_out(repeats=True)]
    return pd.DataFrame(np.concatenate(tables), index=index, columns=surrogate.columns)
