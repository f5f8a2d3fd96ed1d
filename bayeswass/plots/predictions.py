"""Plots of what a fit predicts at new runs."""

import textwrap
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..distributions.distribution import Distribution, barycentre, vertices
from ..inputs.columns import matched_rows, objects
from ..inputs.distribution import DistributionInput
from ..inputs.geometry import Geometry
from ..prediction.protocols import predictors_of
from ..studies.field_data import read_field_data
from ..support import checks
from ._common import axes, band, labelled, pick, response_label, shown, text

_POINTS = 101
_MOST_CURVES = 10


def profile(
    fits: Any,
    x: Hashable | None = None,
    at: Mapping[Hashable, Any] | pd.Series | None = None,
    level: float = 0.95,
    *,
    output: Hashable | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Predictions with their bands along one input, with the held values in the title.

    ``at`` holds other inputs fixed. Any that it omits take their most central training value. A
    distribution moves through barycentres, from the training one of least mean, by way of the held
    one, to that of most.
    """
    fits, level = labelled(fits), checks.level(level)
    geometry = predictors_of(next(iter(fits.values()))).geometry
    runs, fixed = geometry.runs, dict({} if at is None else at)
    rest = [name for name, kind in runs.kinds.items() if kind.noun in ("distribution", "category")]
    x = pick(x, [*runs.numbers, *rest], "number, category or distribution")
    for name in fixed:
        pick(name, runs.columns, "model input")
    held = _central(geometry) | fixed
    values, places, label = _path(geometry, x, held.pop(x))
    new = geometry.read(
        {name: objects([own] * len(values)) for name, own in held.items()} | {x: values}
    )
    is_discrete, ax = len(values) < _POINTS, axes(ax)
    for i, (name, fit) in enumerate(fits.items()):
        parts = shown(fit, output).predictives(new, observed=False)
        mean, _, lower, upper = np.concatenate([own.table(level) for _, own in parts]).T[:4]
        if is_discrete:
            beside = places + 0.08 * (i - (len(fits) - 1) / 2)
            ax.vlines(
                beside, lower, upper, ax.plot(beside, mean, "o", label=text(name))[0].get_color()
            )
        else:
            band(ax, places, pd.DataFrame({"mean": mean, "lower": lower, "upper": upper}), name)
    if runs.kinds[x].noun == "category":
        ax.set_xticks(places, [*map(text, values)])
    elif is_discrete:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif x in geometry.log:
        ax.set_xscale("log")
    ax.set(xlabel=label, ylabel=f"{response_label(fit, output)}, {100 * level:g}% band")
    words = "; ".join(f"{text(name)} = {_in_words(own)}" for name, own in held.items())
    ax.set_title("\n".join(textwrap.wrap(words, 70, max_lines=3)), fontsize="small")
    ax.legend()
    return ax


def _central(geometry: Geometry) -> dict[Hashable, Any]:
    """For a number the median, kept whole; for any other input, the value nearest to the rest."""
    some = geometry.runs.take(slice(200))
    totals = np.sqrt(geometry.by_input(geometry.between(some, some))).sum(axis=2)
    central = {name: some[name][own.argmin()] for name, own in zip(some.columns, totals)}
    for name, values in geometry.runs.numbers.items():
        central[name] = np.quantile(values, 0.5, method="linear" if (values % 1).any() else "lower")
    return central


def _path(geometry: Geometry, x: Hashable, middle: Any) -> tuple[np.ndarray, np.ndarray, str]:
    """Values of the input, their places on the axis, and its label."""
    known = geometry.runs[x]
    if geometry.runs.kinds[x].noun == "category":
        levels = objects(list(pd.Categorical(known.tolist()).categories))
        return levels, np.arange(len(levels)), text(x)
    if x in geometry.runs.distributions:
        middle = DistributionInput.read(pd.Series(objects([middle])), x)[0]
        ends = objects(
            [min(known, key=Distribution.mean), middle, max(known, key=Distribution.mean)]
        )
        shares = np.array(
            [np.interp(np.linspace(0, 2, _POINTS), range(3), own) for own in np.eye(3)]
        )
        mus = objects([barycentre(ends, own) for own in shares.T])
        return mus, np.array([mu.mean() for mu in mus]), f"mean of {text(x)}"
    grid = (np.geomspace if x in geometry.log else np.linspace)(known.min(), known.max(), _POINTS)
    grid = grid if (known % 1).any() else np.unique(grid.round())
    return grid, grid, text(x)


def _in_words(value: Any) -> str:
    if isinstance(value, Real):
        return f"{value:.4g}"
    if hasattr(value, "std") and callable(getattr(value, "ppf", None)):
        return f"mean {value.mean():.3g}, sd {value.std():.2g}"
    return text(value)


def curves(
    fit: Any, X: Any, truth: Any = None, level: float = 0.95, *, ax: Axes | None = None
) -> Axes:
    """Each of a few runs' outputs as a curve, or its CDF, with a band and the ``truth``."""
    several = predictors_of(fit)
    if several.is_single:
        raise TypeError("This plot needs a fit of several outputs, or of a distribution.")
    index = several.geometry.read(X).index
    if len(index) > _MOST_CURVES:
        raise ValueError(f"Give at most {_MOST_CURVES} runs to plot, not {len(index)}.")
    table, ax = fit.predict(X, level), axes(ax)
    (_cdfs if several.is_distribution else _curves)(ax, several, table, truth)
    ax.set_ylabel(
        ("cumulative probability" if several.is_distribution else "response")
        + f", {100 * level:g}% band"
    )
    ax.legend()
    return ax


def _cdfs(ax: Axes, several: Any, table: pd.DataFrame, truth: Any) -> None:
    for label, row in table.iterrows():
        (line,) = ax.plot(*vertices(row["mean"])[::-1], label=f"run {text(label)}")
        p = np.linspace(0, 1, 401)
        ax.fill_betweenx(
            p, row["lower"].ppf(p), row["upper"].ppf(p), color=line.get_color(), alpha=0.25, lw=0
        )
    for i, mu in enumerate(
        ()
        if truth is None
        else DistributionInput.read(matched_rows(truth, table.index, "truth"), "truth")
    ):
        ax.plot(*vertices(mu)[::-1], "k--", lw=0.8, label=None if i else "truth")
    ax.set_xlabel("response")


def _curves(ax: Axes, several: Any, table: pd.DataFrame, truth: Any) -> None:
    names = list(several.by_output)
    is_numeric = all(isinstance(name, Real) for name in names)
    places = dict(zip(names, names if is_numeric else range(len(names))))
    for label, row in table.iterrows():
        band(ax, [*places.values()], row.unstack().loc[names], f"run {label}")
    if truth is not None:
        known = read_field_data(truth, several, table.index)
        ax.plot([places[name] for name in known], [*known.values()], "k--", lw=0.8)[0].set_label(
            "truth"
        )
    if not is_numeric:
        step = len(names) // 12 + 1
        ax.set_xticks(
            [*places.values()][::step], [*map(text, names[::step])], rotation=30, ha="right"
        )
    ax.set_xlabel("output")
