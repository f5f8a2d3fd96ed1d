"""History matching: ruling out the runs that could not have given what was observed."""

import numpy as np
import pandas as pd

from ..distributions.distribution import DistributionLike
from ..inputs.columns import standard_errors
from ..models.aliases import AnyFit
from ..prediction.protocols import chance_of_failure, predictors_of
from ..spaces.space import Space, as_space, varying
from ..support import checks
from ..support.aliases import Table
from .field_data import as_rows, per_output, read_field_data

_DRAWS = 100


def history_match(
    fit: AnyFit,
    observed: float | DistributionLike | Table,
    sd: float | Table,
    space: Space,
    n: int = 10_000,
    cutoff: float = 3,
    seed: checks.Seed = None,
) -> pd.DataFrame:
    """Sample ``n`` runs of a space, and keep those that are not ruled out.

    A run's implausibility is the largest, over the outputs observed, of
    ``|observed - mean| / sqrt(the surrogate's variance + sd^2)``.

    Parameters
    ----------
    observed : number, dict by output, or Distribution
        A distribution is judged at nine of its quantiles.
    sd : number or dict by output
        Of all that may part the observation from the simulator's mean response.
    space : Space
        Hold the inputs that you know fixed in it.

    Returns
    -------
    DataFrame
        The runs with an ``implausibility`` of at most ``cutoff``, the least first.
        ``attrs["share"]`` is their share of the space. As the ``pool`` of `design.lh_type` or
        `design.extend`, they are the candidates for the next wave. With ``missing="failed"`` they
        have a ``p_fail``, and ``attrs["failing_share"]`` is the share of the space that fails.
    """
    predictors, space = predictors_of(fit).thinned(_DRAWS), as_space(space)
    one_row = pd.RangeIndex(1)
    if not checks.vector(cutoff, "cutoff").item() > 0:
        raise ValueError(f"cutoff must be positive, such as 3, not {cutoff!r}.")
    if "implausibility" in space:
        raise ValueError("Rename the input 'implausibility', which is a column of the result.")
    rows = as_rows(observed, predictors)
    targets = read_field_data(
        rows.reset_index(drop=True) if isinstance(rows, pd.DataFrame) else rows,
        predictors,
        one_row,
        some=True,
    )
    sds = [standard_errors(given, one_row).item() for given in per_output(sd, list(targets), "sd")]
    table = space.sample(n, seed)
    runs, scores = predictors.read(table), np.empty((len(targets), len(table)))
    for row, (name, target), observed_sd in zip(scores, targets.items(), sds):
        for chunk, predictive in predictors.by_output[name].predictives(runs, observed=False):
            mean, error = predictive.table(0.5).T[:2]
            row[chunk] = np.abs(target - mean) / np.hypot(error, observed_sd).clip(1e-300)
    worst = scores.max(axis=0)
    p_fail = chance_of_failure([predictors.by_output[name] for name in targets], runs)
    if p_fail is not None:
        table = table.assign(p_fail=p_fail)
    kept = table.assign(implausibility=worst)[worst <= cutoff].sort_values(
        "implausibility", ignore_index=True
    )
    kept.attrs["share"] = len(kept) / len(table)
    if p_fail is not None:
        kept.attrs["failing_share"] = float(p_fail.mean())
    kept.attrs["ranges"] = {
        name: (part.low, part.high) if hasattr(part, "low") else None
        for name, part in varying(space).items()
    }
    if kept.empty:
        labels = [
            f"the {name:.0%} quantile" if predictors.is_distribution else repr(name)
            for name in targets
        ]
        checks.warn(
            f"Nothing is left: all {len(table):,} runs are ruled out. "
            f"{_cause(scores, cutoff, labels)} Check the observation and its sd, widen the space, "
            "or raise n."
        )
    return kept


def _cause(scores: np.ndarray, cutoff: float, labels: list[str]) -> str:
    least = scores.min(axis=1)
    if least.max() > cutoff:
        alone = [
            f"{label} (at best {score:.1f})"
            for label, score in zip(labels, least)
            if score > cutoff
        ]
        return f"No run comes near {' or '.join(alone[:6])}."
    without = [np.delete(scores, j, axis=0).max(axis=0).min() for j in range(len(scores))]
    worst = labels[int(np.argmin(without))]
    return f"Each output can be matched, but not all at once; {worst} conflicts the most."
