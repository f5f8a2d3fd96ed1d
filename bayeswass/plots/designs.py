"""Plots of designs."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from ..distributions.distribution import Distribution, vertices
from ..inputs.columns import is_table
from ..inputs.runs import as_runs
from ._common import axes, pick, text


def cdfs(
    design: pd.DataFrame | Sequence[Distribution],
    name: Hashable | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The CDFs of a list of distributions, or of a table's column, coloured by their means."""
    runs = as_runs(design if is_table(design) else {"value": list(design)})
    name, ax = pick(name, runs.distributions, "distribution input"), axes(ax)
    mus = sorted(runs.distributions[name], key=Distribution.mean)
    low, high = min(mu.support()[0] for mu in mus), max(mu.support()[1] for mu in mus)
    for mu, colour in zip(mus, colormaps["viridis"](np.linspace(0, 0.9, len(mus)))):
        p, q = vertices(mu)
        ax.plot([low, *q, high], [0, *p, 1], color=colour, lw=1)
    ax.set(xlabel=text(name), ylabel="cumulative probability")
    return ax


def pairing(
    design: pd.DataFrame,
    x: Hashable | None = None,
    name: Hashable | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Each run's distribution (median, quartiles, 5% to 95%) against a numeric input."""
    runs = as_runs(design)
    x, name = (
        pick(x, runs.numbers, "numeric input"),
        pick(name, runs.distributions, "distribution input"),
    )
    q = np.array([mu.ppf([0.05, 0.25, 0.5, 0.75, 0.95]) for mu in runs.distributions[name]]).T
    ax, at = axes(ax), runs.numbers[x]
    ax.vlines(at, q[0], q[4], color="C0", lw=0.7)
    ax.vlines(at, q[1], q[3], color="C0", lw=2.5)
    ax.plot(at, q[2], "o", color="black", ms=3)
    ax.set(xlabel=text(x), ylabel=f"{text(name)}: median, 50% and 90% range")
    return ax
