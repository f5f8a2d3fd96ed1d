"""Names for the forms that tables, responses and arrays may take."""

from collections.abc import Hashable, Mapping, Sequence
from os import PathLike
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd


class ForeignTable(Protocol):
    """A table of polars or Arrow."""

    def to_pandas(self) -> pd.DataFrame: ...


# A column for each input, whose cells may be anything. A Series or a dict of values is one run.
Table: TypeAlias = pd.DataFrame | pd.Series | Mapping[Any, Any] | ForeignTable
# A number for each run.
Response: TypeAlias = pd.Series | np.ndarray | Sequence[float]
# A column for each output, or a distribution for each run.
Responses: TypeAlias = Table | np.ndarray | Sequence[Any]
# One standard error for all the runs, or one for each.
StandardErrors: TypeAlias = float | Response
Name: TypeAlias = Hashable  # Of an input or an output: any label of a pandas column.
FilePath: TypeAlias = str | PathLike[str]
# An array, or a PyTensor variable if ``library`` is ``pytensor.tensor``. PyTensor has no stubs.
Tensor: TypeAlias = Any
