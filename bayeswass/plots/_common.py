"""What all plots share."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike

from ..prediction.protocols import Predictor, key_of, predictor_of, predictors_of
from ..studies.comparison import named
from ..support.messages import listing

if TYPE_CHECKING:  # Importing these would load ArviZ.
    from ..models.aliases import AnyFit, Fits


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    with suppress(AttributeError):  # The user's axes have other labels than plain numbers.
        ax.ticklabel_format(axis="x", scilimits=(-3, 5))  # Longer ones would run together.
    return ax


def text(name: object) -> str:
    """A user's name, which matplotlib must not read as mathematics or hide from a legend."""
    literal = str(name).replace("$", r"\$")
    return f" {literal}" if literal.startswith("_") else literal


def labelled(fits: Fits) -> dict[Hashable, AnyFit]:
    """By their own labels, or else by their methods in words."""
    if isinstance(fits, Mapping):
        return named(fits)
    words: dict[Hashable, str] = {"nuts": "posterior", "mle": "MLE", "map": "MAP"}
    return {words.get(label, label): fit for label, fit in named(fits).items()}


def shown_output(fit: AnyFit, output: Hashable | None) -> Hashable:
    """The output of this name; by default the first, or a distribution's median."""
    predictors = predictors_of(fit)
    if output is None:
        output = 0.5 if predictors.is_distribution else next(iter(predictors.by_output))
    return key_of(predictors, output)


def shown_predictor(fit: AnyFit, output: Hashable | None) -> Predictor:
    return predictor_of(fit, shown_output(fit, output))


def response_label(fit: AnyFit, output: Hashable | None) -> str:
    name = shown_predictor(fit, output).name
    return f"{float(name):.0%} quantile" if predictors_of(fit).is_distribution else text(name)


def pick(name: Hashable | None, options: Collection[Hashable], kind: str) -> Hashable:
    """The input of this name, or by default the first."""
    if not len(options):
        raise ValueError(f"This plot needs a {kind}, and there is none.")
    if name is not None and name not in options:
        raise ValueError(f"{name!r} is not a {kind} here; choose from {listing(options)}.")
    return next(iter(options)) if name is None else name


def legend(ax: Axes) -> None:
    """Under the axes, where it covers no data."""
    labels = ax.get_legend_handles_labels()[1]
    below = ax.transAxes + ScaledTranslation(0, -0.5, ax.figure.dpi_scale_trans)  # In inches.
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=4 if max(map(len, labels), default=0) < 14 else 2,
        frameon=False,
        fontsize="small",
    )


def band(ax: Axes, x: ArrayLike, table: pd.DataFrame, label: Hashable, **style: Any) -> None:
    (line,) = ax.plot(x, table["mean"], label=None if label is None else text(label), **style)
    ax.fill_between(x, table["lower"], table["upper"], color=line.get_color(), alpha=0.2, lw=0)
