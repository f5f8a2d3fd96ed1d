"""Draws as labelled data, and what to tell the user about them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..support import checks
from . import compat


def dataset(variables: dict[str, tuple[Any, np.ndarray]], coords: dict[str, Any]) -> xr.Dataset:
    """Draws by name, each with its dimensions after chain and draw."""
    data = xr.Dataset(
        {name: (("chain", "draw", *dims), x) for name, (dims, x) in variables.items()}
    )
    every = {"chain": range(data.sizes["chain"]), "draw": range(data.sizes["draw"]), **coords}
    return data.assign_coords({dim: every[str(dim)] for dim in data.dims})


def summarise(posterior: xr.Dataset, level: float) -> pd.DataFrame:
    """A row for each scalar: moments, an equal-tailed interval, median, bulk ESS and R-hat."""
    labels, columns = [], []
    for name, array in posterior.items():
        entries = [label for dim in array.dims[2:] for label in array[dim].values]
        inner = [f"{name}[{k:.3g}]" if isinstance(k, float) else f"{name}[{k}]" for k in entries]
        labels += inner or [str(name)]
        columns.append(array.values.reshape(*array.shape[:2], -1))
    draws, tail = np.concatenate(columns, axis=2), (1 - checks.level(level)) / 2
    lower, median, upper = np.quantile(draws, [tail, 0.5, 1 - tail], axis=(0, 1))
    ess, r_hat = compat.convergence(draws)
    moments = {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1))}
    rest = {"lower": lower, "upper": upper, "median": median, "ess_bulk": ess, "r_hat": r_hat}
    return pd.DataFrame(moments | rest, index=pd.Index(labels, name="parameter"))


def diverged(statistics: xr.Dataset) -> bool:
    """More than a stray draw or two."""
    return float(statistics["diverging"].mean()) > 0.005


def faults(draws: np.ndarray, statistics: xr.Dataset) -> list[str]:
    """What is wrong with a sample, in words."""
    ess, r_hat = compat.convergence(draws)
    unvisited = statistics.attrs.get("unvisited", 0)
    found = []
    if diverged(statistics):
        found.append(f"{float(statistics['diverging'].mean()):.1%} of the draws diverged")
    if not r_hat.max() <= max(1.01, 1 + 10 / draws[..., 0].size):  # Chance alone gives that much.
        found.append(f"R-hat reaches {r_hat.max():.3f}")
    if ess.min() < 100 * len(draws):
        found.append(f"the effective sample size is only {ess.min():.0f}")
    if unvisited > 0.05:
        found.append(f"no draw visits a mode that seems to hold {unvisited:.0%} of the mass")
    return found


def warn_if_unconverged(draws: np.ndarray, statistics: xr.Dataset, remedy: str) -> bool:
    if found := faults(draws, statistics):
        checks.warn(
            f"The posterior may be unreliable: {', and '.join(found)}. Try more draws, "
            f"a higher target_accept (such as 0.99), {remedy}."
        )
    return bool(found)
