"""Scoring fits against responses that they have not seen."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..gp.latent import TooFewRuns
from ..gp.trend import Trend
from ..models.wasserstein_gp import WassersteinGP, quiet_mle
from ..multioutput.responses import WEIGHTS
from ..prediction.protocols import Predictive, Predictors, predictors_of
from ..support import checks
from .field_data import by_output

SCORES = ["rmse", "coverage", "width", "interval_score", "log_score"]


def compare(
    fits: Mapping[Any, Any] | Sequence[Any], X: Any = None, y: Any = None, level: float = 0.95
) -> pd.DataFrame:
    """Score each fit on the runs X and y, or without them by leave-one-out.

    The intervals are for observations, so they include any noise.

    Returns
    -------
    DataFrame
        A row for each fit, or for each fit and output. A distribution's scores are means over its
        quantiles, so its ``rmse`` is in W2.
        ``coverage`` and ``width`` are means over the runs. ``interval_score``
        is the width plus ``2 / (1 - level)`` times any miss, so lower is better. ``log_score`` is
        the mean log predictive density, so higher is better.
    """
    level, fits = checks.level(level), named(fits)
    rows: dict[Hashable, Any] = {}
    outputs = {label: predictors_of(fit) for label, fit in fits.items()}
    responses = [
        {name: np.sort(own.y).tobytes() for name, own in several.by_output.items()}
        for several in outputs.values()
    ]
    if X is None and len({frozenset(own.values()) for own in responses}) > 1:
        raise ValueError("These fits have different runs; compare them on the same X and y.")
    by_name = any(not (own.is_single or own.is_distribution) for own in outputs.values())
    for label, several in outputs.items():
        own = (
            y[next(iter(several.by_output))]
            if by_name and several.is_single and y is not None
            else y
        )
        scores = {name: _scores(pairs, level) for name, pairs in unseen(several, X, own).items()}
        if several.is_distribution:
            table = np.array([*scores.values()])
            scores = {"y": [np.sqrt(WEIGHTS @ table[:, 0] ** 2), *(WEIGHTS @ table[:, 1:])]}
        rows |= {(label, name) if by_name else label: row for name, row in scores.items()}
    index = (
        pd.MultiIndex.from_tuples(rows, names=["fit", "output"])
        if by_name
        else pd.Index(list(rows))
    )
    return pd.DataFrame(rows.values(), index=index, columns=SCORES)


def _scores(pairs: Iterable[tuple[Predictive, np.ndarray]], level: float) -> list[float]:
    parts = [(*p.table(level).T[:4], p.logpdf(truth), truth) for p, truth in pairs]
    mean, _, lower, upper, log_density, truth = map(np.concatenate, zip(*parts))
    miss = np.maximum(lower - truth, truth - upper).clip(0)
    covered = miss <= 1e-14 * np.abs(truth).max()
    width, rmse = np.mean(upper - lower), np.sqrt(np.mean((truth - mean) ** 2))
    return [rmse, covered.mean(), width, width + 2 / (1 - level) * miss.mean(), log_density.mean()]


def select(
    X: pd.DataFrame,
    y: Any,
    *,
    kernels: Sequence[str] = ("gaussian", "matern52", "matern32", "exponential"),
    trends: Sequence[str | Trend] = ("zero", "constant", "linear"),
    knots: int | None = None,
    noise: Any = None,
    by: str = "rmse",
    **options: Any,
) -> pd.DataFrame:
    """Fit each kernel and trend by maximum likelihood, and rank them by leave-one-out.

    The result has the columns ``kernel``, ``trend`` and those of `compare`, with the best ``by``
    "rmse", "interval_score" or "log_score" first. Trends that need more runs are left out. Any
    other ``options``, such as ``metric``, go to every `WassersteinGP`.
    """
    checks.choice(by, "by", ("rmse", "interval_score", "log_score"))
    if isinstance(kernels, str) or isinstance(trends, str) or not (len(kernels) and len(trends)):
        raise ValueError("kernels and trends must be lists with at least one entry.")
    rows, best, refusal = [], None, None
    for kernel, trend in ((kernel, trend) for kernel in kernels for trend in trends):
        try:
            fit = quiet_mle(WassersteinGP(X, y, kernel, trend, knots, noise, **options))
        except TooFewRuns as error:
            refusal = error
            continue
        rows.append({"kernel": kernel, "trend": trend, **compare([fit]).iloc[0]})
        if rows[-1]["rmse"] <= min(row["rmse"] for row in rows):
            best = fit
    if best is None:
        raise TooFewRuns(str(refusal))
    predictors_of(best).check()
    return pd.DataFrame(rows).sort_values(by, ascending=by != "log_score", ignore_index=True)


def named(fits: Any) -> dict[Hashable, Any]:
    """One fit, a list or a dict of them, by name."""
    fits = fits if isinstance(fits, Iterable) else [fits]
    each = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not each:
        raise ValueError("Give at least one fit.")
    for fit in each:
        predictors_of(fit)
    methods = [fit.method for fit in each]
    if isinstance(fits, Mapping):
        return dict(fits)
    return dict(zip(methods if len(set(methods)) == len(each) else range(len(each)), each))


def unseen(
    several: Predictors, X: Any, y: Any
) -> dict[Hashable, Iterable[tuple[Predictive, np.ndarray]]]:
    """By output, pairs of a predictive distribution and the responses that it is about."""
    if (X is None) != (y is None):
        raise ValueError("Pass both X and y, or neither for leave-one-out.")
    if X is None:
        return {name: own.left_out() for name, own in several.by_output.items()}
    runs = several.geometry.read(X)
    if not len(runs):
        raise ValueError("X has no runs to compare on.")

    def pairs(name: Hashable, truth: np.ndarray) -> Iterable[tuple[Predictive, np.ndarray]]:
        for rows, own in several.by_output[name].predictives(runs, observed=True):
            yield own, truth[rows]

    return {name: pairs(name, truth) for name, truth in by_output(y, several, runs.index).items()}
