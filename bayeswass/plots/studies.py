"""Plots of calibrations and of Sobol indices."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..distributions.distribution import as_distribution
from ._common import axes, band, pick, text


def calibration(
    result: Any,
    name: Hashable | None = None,
    level: float = 0.95,
    *,
    truth: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """An unknown's prior and posterior: densities for a number, CDF bands for a distribution."""
    from ..studies.calibration import unknowns  # It loads ArviZ.

    draws = unknowns(result)
    name, ax = pick(name, draws, "calibrated input"), axes(ax)
    prior, posterior = draws[name]
    if posterior.shape[1] > 1:
        for label, colour in (("prior", "grey"), ("posterior", "C1")):
            table = result.cdf(name, level=level, prior=label == "prior")
            band(ax, table.index, table, label, color=colour)
        if truth is not None:
            ax.plot(
                table.index, as_distribution(truth, "truth").cdf(table.index), "k--", label="truth"
            )
        ax.set_ylabel(f"cumulative probability, {100 * level:g}% band")
    else:
        style: dict[str, Any] = {"bins": 30, "density": True, "histtype": "stepfilled"}
        ax.hist(prior, color="grey", alpha=0.3, label="prior", **style)
        ax.hist(posterior, color="C1", alpha=0.7, label="posterior", **style)
        if truth is not None:
            ax.axvline(truth, color="black", ls="--", label="truth")
        ax.set_ylabel("density")
    ax.set_xlabel(text(name))
    ax.legend()
    return ax


def sobol(indices: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The result of `bayeswass.sobol` as bars with their intervals."""
    ax, rows = axes(ax), np.arange(len(indices))
    for kind, shift in (("first", -0.19), ("total", 0.19)):
        ax.barh(rows + shift, indices[kind], height=0.36, label=kind)
        ax.hlines(rows + shift, indices[f"{kind}_lower"], indices[f"{kind}_upper"], color="black")
    ax.set_yticks(rows, [text(name) for name in indices.index])
    ax.set(xlabel="Sobol index", xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5))
    ax.legend()
    return ax
