"""The rows without a response, and the model of failures, in a saved fit."""

import numpy as np
import pandas as pd
import xarray as xr

from ..gp.options import ModelOptions
from ..inputs.runs import as_runs
from ..likelihoods.missing import MissingRows

GROUP = "missing"


def present_rows(X: pd.DataFrame, group: xr.Dataset | None) -> pd.DataFrame:
    """Of all those that a file holds."""
    return X if group is None else X[np.asarray(group["present"].values, dtype=bool)]


def restore_missing(
    X: pd.DataFrame, group: xr.Dataset | None, options: ModelOptions
) -> MissingRows | None:
    if group is None:
        return None
    arrays = {str(name): array.values for name, array in group.items()}
    return MissingRows(as_runs(X), arrays["present"].astype(bool), options, arrays)
