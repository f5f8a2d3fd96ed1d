"""Scoring fits against responses that they have not seen."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..emulators.model import WassersteinGP, quiet_mle
from ..gp.problem import TooFewRuns
from ..gp.trend import NAMED, Trend
from ..inputs.columns import aligned
from ..support import checks
from ..surrogates.protocol import Predictive, as_surrogate

SCORES = ["rmse", "coverage", "width", "interval_score", "log_score"]


def compare(
    fits: Mapping[Any, Any] | Sequence[Any], X: Any = None, y: Any = None, level: float = 0.95
) -> pd.DataFrame:
    """Score each fit on the runs X and y, or without them by leave-one-out.

    The intervals are for observations, so they include any noise.

    Returns
    -------
    DataFrame
        A row for each fit. ``coverage`` and ``width`` are means over the runs. ``interval_score``
        is the width plus ``2 / (1 - level)`` times any miss, so lower is better. ``log_score`` is
        the mean log predictive density, so higher is better.
    """
    level, fits, rows = checks.level(level), named(fits), []
    if X is None and len({np.sort(fit.model.y).tobytes() for fit in fits.values()}) > 1:
        raise ValueError("These fits have different runs; compare them on the same X and y.")
    for fit in fits.values():
        parts = [(*p.table(level).T[:4], p.logpdf(truth), truth) for p, truth in unseen(fit, X, y)]
        mean, _, lower, upper, log_density, truth = map(np.concatenate, zip(*parts))
        miss = np.maximum(lower - truth, truth - upper).clip(0)
        covered = miss <= 1e-14 * np.abs(truth).max()
        width, rmse = np.mean(upper - lower), np.sqrt(np.mean((truth - mean) ** 2))
        score = width + 2 / (1 - level) * miss.mean()
        rows.append([rmse, covered.mean(), width, score, log_density.mean()])
    return pd.DataFrame(rows, index=pd.Index(list(fits)), columns=SCORES)


def select(
    X: pd.DataFrame,
    y: Any,
    *,
    kernels: Sequence[str] = ("gaussian", "matern52", "matern32", "exponential"),
    trends: Sequence[str | Trend] = NAMED,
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
    as_surrogate(best).check()
    return pd.DataFrame(rows).sort_values(by, ascending=by != "log_score", ignore_index=True)


def named(fits: Any) -> dict[Hashable, Any]:
    """One fit, a list or a dict of them, by name."""
    fits = fits if isinstance(fits, Iterable) else [fits]
    each = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not each:
        raise ValueError("Give at least one fit.")
    for fit in each:
        as_surrogate(fit)
    methods = [fit.method for fit in each]
    if isinstance(fits, Mapping):
        return dict(fits)
    return dict(zip(methods if len(set(methods)) == len(each) else range(len(each)), each))


def unseen(fit: Any, X: Any, y: Any) -> Iterable[tuple[Predictive, np.ndarray]]:
    """Pairs of a predictive distribution and the responses that it is about."""
    if (X is None) != (y is None):
        raise ValueError("Pass both X and y, or neither for leave-one-out.")
    surrogate = as_surrogate(fit)
    if X is None:
        return surrogate.left_out()
    runs = surrogate.geometry.read(X)
    if not len(runs):
        raise ValueError("X has no runs to compare on.")
    truth = aligned(y, runs.index, "y")
    return ((own, truth[rows]) for rows, own in surrogate.predictives(runs, observed=True))
