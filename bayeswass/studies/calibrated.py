"""What the other studies know of a `Calibration`."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd


class CalibratedInputs(NamedTuple):
    known: pd.DataFrame  # A row for each observation.
    draw: Callable[[int, np.random.Generator], pd.DataFrame]  # The unknowns, from their posterior.
    outputs: list[Hashable]  # Those that were observed.
    has_discrepancy: bool

    def runs(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Runs that the observations may have come from."""
        rows = np.resize(rng.permutation(len(self.known)), n)
        return self.known.iloc[rows].reset_index(drop=True).join(self.draw(n, rng))


@runtime_checkable
class Calibrated(Protocol):
    def __calibrated__(self) -> CalibratedInputs: ...
