"""Plots of fits. ``fits`` is one fit, a list, or a dict by label."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..distributions.distances import wasserstein_matrix
from ..studies.comparison import named, unseen
from ..support import checks
from ..surrogates.protocol import as_surrogate
from ._common import axes, band, pick, text


def loo(fits: Any, level: float = 0.95, *, ax: Axes | None = None) -> Axes:
    """Leave-one-out errors, with their intervals, against the response."""
    fits, ax = named(fits), axes(ax)
    for i, (label, fit) in enumerate(fits.items()):
        y, table = fit.model.y.to_numpy(), fit.loo(level)
        at = y + 0.004 * np.ptp(y) * (i - (len(fits) - 1) / 2)  # Side by side, not on top.
        (dots,) = ax.plot(at, table["mean"] - y, "o", ms=3, label=text(label))
        ax.vlines(at, table["lower"] - y, table["upper"] - y, dots.get_color(), lw=1, alpha=0.6)
    ax.axhline(0, color="black", lw=0.8)
    ax.set(xlabel=text(fit.model.y.name), ylabel=f"leave-one-out error, {100 * level:g}% interval")
    ax.legend()
    return ax


def profile(
    fits: Any,
    x: Hashable | None = None,
    at: Mapping[Hashable, Any] | pd.Series | None = None,
    level: float = 0.95,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Predictions with their bands along one numeric input.

    ``at`` holds other inputs fixed. Any that it omits take their most central training value.
    """
    fits = named(fits)
    runs = as_surrogate(next(iter(fits.values()))).geometry.runs
    x, fixed = pick(x, runs.numbers, "numeric input"), dict({} if at is None else at)
    for name in fixed:
        pick(name, runs.columns, "model input")
    central: dict[Hashable, Any] = {name: np.median(v) for name, v in runs.numbers.items()}
    some = runs.take(slice(200))
    for name, mus in some.distributions.items():
        central[name] = mus[wasserstein_matrix(mus).sum(axis=1).argmin()]
    grid = np.linspace(runs.numbers[x].min(), runs.numbers[x].max(), 101)
    table = {name: [value] * len(grid) for name, value in (central | fixed).items()} | {x: grid}
    ax = axes(ax)
    for label, fit in fits.items():
        band(ax, grid, fit.predict(table, level), label)
    ax.set(xlabel=text(x), ylabel=f"{text(fit.model.y.name)}, {100 * level:g}% band")
    ax.legend()
    return ax


def coverage(fits: Any, X: Any = None, y: Any = None, *, ax: Axes | None = None) -> Axes:
    """How often intervals cover, against their nominal level: on X and y, or by leave-one-out."""
    fits, levels, ax = named(fits), np.append(np.arange(1, 10) / 10, [0.95, 0.99]), axes(ax)
    for label, fit in fits.items():
        hits = []
        for predictive, truth in unseen(fit, X, y):
            lower, upper = np.array(
                [predictive.table(level)[:, 2:4].T for level in levels]
            ).swapaxes(0, 1)
            hits.append((lower <= truth) & (truth <= upper))
        ax.plot(levels, np.hstack(hits).mean(axis=1), "o-", ms=3, label=text(label))
    ax.plot([0, 1], [0, 1], color="black", lw=0.8)
    ax.set(xlabel="nominal level", ylabel="coverage", xlim=(0, 1.02), ylim=(0, 1.02))
    ax.legend()
    return ax


def theta(posterior: Any, mle: Any = None, *, ax: Axes | None = None) -> Axes:
    """The posterior of each theta, with a plug-in estimate marked: by default the MLE."""
    draws, marked = as_surrogate(posterior).theta(), mle and as_surrogate(mle)
    if posterior.method != "nuts" or (marked and mle.method == "nuts"):
        raise TypeError("Give the result of sample(), and then optionally that of fit_mle().")
    mle = posterior.model.fit_mle() if mle is None else mle
    names, ax = list(draws.columns), axes(ax)
    logs, marks = np.log10(draws.to_numpy()), np.log10(as_surrogate(mle).theta()[names].iloc[0])
    rows = np.arange(len(names))
    for row, own in zip(rows, logs.T):
        density, edges = np.histogram(own, bins=40)
        height, label = row - 0.7 * density / density.max(), "posterior" if row == 0 else None
        ax.stairs(height, edges, baseline=row, fill=True, color="C1", alpha=0.6, label=label)
    ax.plot(marks, rows, "D", color="C0", label=mle.method.upper())
    ax.set_yticks(rows, [text(name) for name in names])
    unitless = as_surrogate(posterior).geometry.learned
    ax.set(
        xlabel=r"$\log_{10}\theta$" + ", free of units: larger matters more" * unitless,
        ylim=(len(names) - 0.7, -1.1),
    )
    ax.legend(loc="upper left", ncols=2)
    return ax


def alpha(
    fits: Any, name: Hashable | None = None, level: float = 0.95, *, ax: Axes | None = None
) -> Axes:
    """The trend's function alpha(h(t)) of a distribution input, with pointwise bands."""
    fits, tail, ax = named(fits), (1 - checks.level(level)) / 2, axes(ax)
    for label, fit in fits.items():
        alphas = as_surrogate(fit).alphas()
        name = pick(name, alphas, "distribution input with a trend")
        t, curves = alphas[name]
        lower, upper = np.quantile(curves, [tail, 1 - tail], axis=0)
        band(
            ax,
            t,
            pd.DataFrame({"mean": curves.mean(axis=0), "lower": lower, "upper": upper}),
            label,
        )
    ax.set(xlabel=text(name), ylabel=rf"$\alpha$, {100 * level:g}% band")
    ax.legend()
    return ax
