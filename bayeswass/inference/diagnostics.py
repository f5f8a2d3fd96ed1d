"""Draws as labelled data, and what to tell the user about them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..support import checks
from ..support.messages import Message, Option
from . import compat

NUTS, METROPOLIS = "NUTS", "independence Metropolis"
STRAY_DIVERGENCES = 0.005  # The share of the transitions that may diverge without a warning.


def dataset(
    variables: Mapping[str, tuple[Sequence[str], np.ndarray]], coords: Mapping[str, object]
) -> xr.Dataset:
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
    ess, r_hat = compat.bulk_ess(draws), compat.r_hat(draws)
    moments = {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1))}
    limits = {"lower": lower, "upper": upper, "median": median, "ess_bulk": ess, "r_hat": r_hat}
    return pd.DataFrame(moments | limits, index=pd.Index(labels, name="parameter"))


def describe_chains(statistics: xr.Dataset) -> str:
    """How the draws were made, in words."""
    chains, draws = statistics["diverging"].shape
    sampler = statistics.attrs.get("sampler") or _unnamed_sampler(statistics)
    words = f"{chains} chains of {draws} draws by {sampler}"
    if (thinning := statistics.attrs.get("thinning", 1)) > 1:
        words += f" (one kept in {thinning})"
    if sampler == METROPOLIS:
        return words
    return f"{words}, {int(statistics['diverging'].sum())} divergent"


def _unnamed_sampler(statistics: xr.Dataset) -> str:
    """For draws that do not say: those of ``pm.sample``, and of fits saved in formats 1 and 2."""
    if "n_steps" in statistics and not statistics["n_steps"].any():
        return METROPOLIS
    if "jumped" in statistics and statistics["jumped"].any():
        return "NUTS and later Metropolis moves, which flatter the ESS"
    return NUTS


def faults(draws: np.ndarray, statistics: xr.Dataset) -> list[str]:
    """What is wrong with a sample, in words."""
    ess, r_hat = compat.bulk_ess(draws), compat.r_hat(draws)
    unvisited = statistics.attrs.get("unvisited", 0)
    found = []
    diverging = float(statistics["diverging"].mean())
    if diverging > STRAY_DIVERGENCES * statistics.attrs.get("thinning", 1):
        found.append(f"{diverging:.1%} of the draws diverged")
    if not r_hat.max() <= max(1.01, 1 + 10 / draws[..., 0].size):  # Chance alone gives that much.
        found.append(f"R-hat reaches {r_hat.max():.3f}")
    if ess.min() < 100 * len(draws):
        found.append(f"the effective sample size is only {ess.min():.0f}")
    if unvisited > 0.05:
        found.append(f"no draw visits a mode that seems to hold {unvisited:.0%} of the mass")
    return found


def warn_if_unconverged(draws: np.ndarray, statistics: xr.Dataset, remedy: str) -> bool:
    if found := faults(draws, statistics):
        is_metropolis = statistics.attrs.get("sampler") == METROPOLIS
        tuning = (
            Option("sampler", "nuts") if is_metropolis else "a higher target_accept (such as 0.99)"
        )
        checks.warn(
            Message(
                "The posterior may be unreliable: {faults}. Try more draws, {tuning}, {remedy}.",
                faults=", and ".join(found),
                tuning=tuning,
                remedy=remedy,
            )
        )
    return bool(found)
