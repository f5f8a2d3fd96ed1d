"""From several outputs to a model for each of their components."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..gp.conditional import Process
from ..gp.latent import Options, Problem
from ..gp.observations import Grouping, Rows, average, group
from ..gp.optimisation import rough_mode
from ..inputs.columns import (
    aligned,
    as_frame,
    holds_objects,
    is_table,
    matched_rows,
    standard_errors,
)
from ..inputs.distribution import DistributionInput
from ..inputs.runs import Runs
from ..likelihoods.base import Setup, set_up
from ..selection.options import Chooser, build, with_knots
from ..selection.scoring import widened
from ..support import checks
from ..support.messages import listing
from ..support.progress import progress
from ..support.threads import parallel
from ..transforms.response import NAMED, Link
from .responses import LEVELS, Components, Outputs, Principal, quantile_table, untangled

_ALL_KEPT = 6  # With no more outputs than this, nothing is left out.
_MOST_COMPONENTS = 12
_USEFUL = 0.15  # The leave-one-out R^2 that earns a component its place.
_JUDGED = 3  # Options are chosen on so many components, or on so many of a curve's outputs.


class Reduction(NamedTuple):
    outputs: Outputs
    components: Components
    setups: list[Setup]
    choices: list[str]


def has_several(Y: Any) -> bool:
    """Whether these responses are for `MultiOutputGP`."""
    if is_table(Y) or np.ndim(Y) == 2:
        table = as_frame(Y) if is_table(Y) else pd.DataFrame(Y)
        return table.shape[1] > 1 or holds_objects(table.iloc[:, 0])
    return np.ndim(Y) == 1 and holds_objects(pd.Series(Y))


def read_outputs(Y: Any, index: pd.Index) -> Outputs:
    """Without transforms. A pandas object is matched to the runs by its index."""
    if not isinstance(Y, pd.Series | pd.DataFrame):
        if isinstance(Y, Mapping):
            Y = pd.DataFrame(
                {name: matched_rows(own, index, f"Y[{name!r}]") for name, own in Y.items()}
            )
        else:
            Y = as_frame(Y) if is_table(Y) else pd.DataFrame(checks.unmasked(Y))
            if len(Y) != len(index):
                raise ValueError(
                    f"Y needs a row for each of the {len(index)} runs, but has {len(Y)}."
                )
            Y = Y.set_axis(index).rename(columns={0: "y"} if Y.shape[1] == 1 else {})
    table = (
        Y.to_frame("y" if Y.name is None else Y.name) if isinstance(Y, pd.Series) else as_frame(Y)
    )
    if not table.shape[1]:
        raise ValueError("Y has no columns; it needs at least one output.")
    shaped = [name for name, column in table.select_dtypes(object).items() if holds_objects(column)]
    if shaped and table.shape[1] > 1:
        raise TypeError(
            f"Y holds the distribution {shaped[0]!r} beside other outputs; fit it on its own."
        )
    if shaped:
        mus = DistributionInput.read(matched_rows(table[shaped[0]], index, "Y"), shaped[0])
        return Outputs(
            LEVELS.tolist(), quantile_table(mus), [None] * len(LEVELS), mus, str(shaped[0])
        )
    y = np.column_stack(
        [aligned(column, index, f"Output {name!r}") for name, column in table.items()]
    )
    return Outputs(list(table.columns), y, [None] * table.shape[1])


def reduce(
    table: Runs,
    outputs: Outputs,
    count: int | None,
    noise: Any,
    transform: Any,
    options: Options,
    free: set[str],
    *,
    show: bool,
) -> Reduction:
    """The options in ``free`` are chosen from the data."""
    se = _standard_errors(noise, outputs, table.index)
    kind = Rows(table, outputs.y[:, 0], "").with_noise(noise if se is None else se[:, 0])

    def of_output(j: int) -> Rows:
        return replace(
            kind, y=outputs.y[:, j], name=str(outputs.names[j]), se=None if se is None else se[:, j]
        )

    rows = [of_output(j) for j in range(len(outputs.names))]
    names, choices = _transforms(
        rows, outputs, "auto" if "transform" in free else transform, options, free
    )
    outputs = replace(
        outputs, links=[Link.over(name, own) if name else None for name, own in zip(names, rows)]
    )
    if se is not None:
        on_scale = [link.apply(own) if link else own for link, own in zip(outputs.links, rows)]
        se = np.sqrt(np.column_stack([own.variances for own in on_scale]))
    grouping, latent = group(kind, options.measure, rounded=True), outputs.latent
    for own in rows if kind.exact and len(grouping.geometry.runs) < len(table) else ():
        average(own, grouping.source)  # Any clash is then told in the user's own numbers.
    principal = Principal(outputs, grouping.source)
    if count is not None and checks.count(count, "components") > max(principal.rank, 1):
        raise ValueError(f"These outputs have only {principal.rank} components; ask for no more.")

    def of(components: Components) -> list[Rows]:
        errors: Any = (
            [None] * len(components.loadings)
            if se is None
            else np.sqrt(se**2 @ components.readings**2).T
        )
        scores = components.scores(latent).T
        return [
            replace(kind, y=y, se=e, name=f"component {k}")
            for k, (y, e) in enumerate(zip(scores, errors))
        ]

    most = count or max(min(principal.rank, _MOST_COMPONENTS), 1)
    if free - {"transform"}:
        chooser = Chooser(of(principal.first(most))[:_JUDGED], options, {}, free - {"transform"})
        kind, options, _ = build(kind, options, chooser.choose(show=show))
        choices += map(str, chooser.choices.values())
        grouping = group(kind, options.measure, rounded=True)
        options = with_knots(options, grouping)

    first = principal.first(most)
    errors = _left_out_errors(of(first), options, grouping, show=show)
    if count is None and principal.varies.sum() > _ALL_KEPT:
        useful = errors.var(axis=0) < (1 - _USEFUL) * first.scores(latent).var(axis=0)
        useful |= _run_level_gain(first.scores(latent), errors, grouping.source) > _USEFUL
        if (kept := int(np.flatnonzero(useful).max(initial=0)) + 1) < most:
            first = principal.first(kept)
            errors = _left_out_errors(of(first), options, grouping, show=show)
    components = untangled(first, first.scores(latent), errors) if principal.rank else first
    setups = [set_up(own, options, None, grouping) for own in of(components)]
    return Reduction(outputs, components, [*map(widened, setups)] if free else setups, choices)


def _run_level_gain(scores: np.ndarray, errors: np.ndarray, source: np.ndarray) -> np.ndarray:
    """The R^2 of each component's means over the replicates."""
    means, missed = (
        pd.DataFrame(own).groupby(source).mean().to_numpy() for own in (scores, errors)
    )
    return 1 - (missed**2).mean(axis=0) / means.var(axis=0).clip(1e-300)


def _left_out_errors(
    components: list[Rows], options: Options, grouping: Grouping, *, show: bool
) -> np.ndarray:
    """Shape (rows, components), from cheap fits."""

    def errors(rows: Rows) -> np.ndarray:
        problem = Problem(rows, options, grouping)
        means = Process(problem, problem.prior, rough_mode(problem)).left_out()[0][0]
        advance()
        return rows.y - means[problem.source]

    with progress("Finding components", len(components), show=show) as advance:
        return np.column_stack(parallel(errors, components, worth=len(grouping.geometry.runs) > 60))


def _standard_errors(noise: Any, outputs: Outputs, index: pd.Index) -> np.ndarray | None:
    """Shape (rows, outputs), from one ``noise`` argument or from one by output."""
    if noise is None or isinstance(noise, str | bool):
        return None
    if not is_table(noise):
        noise = dict.fromkeys(outputs.names, noise)
    found = {name: name if name in noise else f"{name} se" for name in outputs.names}
    if missing := [name for name, key in found.items() if key not in noise]:
        raise ValueError(f"noise gives no standard errors for {listing(missing)}.")
    if any(isinstance(noise[key], str) or noise[key] is None for key in found.values()):
        raise ValueError(
            "By output, noise takes only standard errors. To learn it, pass one word for all."
        )
    return np.column_stack([standard_errors(noise[key], index) for key in found.values()])


def _transforms(
    rows: list[Rows], outputs: Outputs, given: Any, options: Options, free: set[str]
) -> tuple[list[str | None], list[str]]:
    """A name for each output's, and words on those that were chosen."""
    if isinstance(given, Mapping) and (
        strangers := [name for name in given if name not in outputs.names]
    ):
        raise ValueError(f"transform names {listing(strangers)}, which is not an output.")
    names = [given.get(name) if isinstance(given, Mapping) else given for name in outputs.names]
    for name in names:
        if name is not None:
            checks.choice(name, "transform, unless None,", [*NAMED, "auto"])
    open_ = [j for j, name in enumerate(names) if name == "auto"]
    names = [None if name == "auto" else name for name in names]
    open_ = [j for j in open_ if rows[j].y.min() >= 0 and np.ptp(rows[j].y) > 0]
    if outputs.distributions is not None or not open_:
        return names, []
    words = []
    # The points of a curve share a transform, which a few of them choose.
    for places in [[j] for j in open_] if len(outputs.names) <= _ALL_KEPT else [open_]:
        judges = [rows[j] for j in places[len(places) // 6 :: -(-len(places) // _JUDGED)]]
        chooser = Chooser(judges, options, {}, free | {"transform"})
        chosen = chooser.choose_transform(has_zeros=any(rows[j].y.min() == 0 for j in places))
        for j in places:
            names[j] = chosen
        label = f" of {outputs.names[places[0]]}" if len(places) == 1 else ""
        words.append(str(chooser.choices["transform"]._replace(option=f"transform{label}")))
    return names, words
