"""The distances of a model: among its training runs, and from them to new ones."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import squareform

from ..support import checks
from ..support.aliases import Table
from ..support.messages import Message, in_rows, listing
from ..support.progress import progress
from ..support.threads import blocks
from .columns import distinct_objects, once_each
from .logarithm import LogInput, check_positive
from .runs import Runs, as_runs
from .ties import Ties

METRICS = ("w2", "learned")
_NEGLIGIBLE = 1e-7  # A feature with less than this share of its input's distance is rounding error.
_FEW_INPUTS = 7
_FAR = 0.75  # Of an input's diameter in the training runs.
SAME = 1e-26  # Of a mean squared distance: anything less is rounding error.


class Embedded(NamedTuple):
    """For each input, its different values as its kind embeds them, and which each run has."""

    by_input: dict[Hashable, tuple[Any, np.ndarray | slice]]
    runs: int


class Geometry:
    """Each input gives one or more squared distances, its *features*, each with a theta.

    Attributes
    ----------
    inputs : dict of `kind.Input`
    slices : dict
        Where each input's features lie among all of them.
    pairs : (features, n (n - 1) / 2)
        Squared distances between the training runs, in the order of SciPy's ``pdist``.
    mean_squared : (features,)
        Their means. A feature that never varies takes its input's, or one.
    weights : (features,)
        The factors on the inputs' squared distances. The learned metric makes every mean one.
    scales : dict
        The standard deviation, in its own distance, of each input that varies.
    ties : Ties
    """

    def __init__(self, runs: Runs, metric: str = "w2", log: Collection[Hashable] = ()) -> None:
        self.learned = checks.choice(metric, "metric", METRICS) == "learned"
        unknown = [name for name in log if name not in runs.columns]
        if unknown:
            raise ValueError(
                f"log names {listing(unknown)}, but the inputs are {listing(runs.columns, 12)}."
            )
        self.log = [name for name in runs.columns if name in log]
        for name in self.log:
            check_positive(runs.kinds[name], name, runs[name], runs.index)
        self.inputs: dict[Hashable, Any] = {}
        for name, kind in runs.kinds.items():
            if name in log:
                self.inputs[name] = LogInput(kind, name, runs[name], self.learned)
            else:
                self.inputs[name] = kind(name, runs[name], learned=self.learned)
        ends = np.cumsum([0, *self._feature_counts()])
        self.slices = {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(self.inputs)}
        self.size = int(ends[-1])
        self.weights = np.ones(self.size)
        self._set_runs(runs)
        self.set_scales(np.ones(len(runs)))

    @property
    def labels(self) -> list[Hashable]:
        """A name for each feature."""
        return [
            f"{name}: {feature}" if feature else name
            for name in self.inputs
            for feature in self.inputs[name].features
        ]

    @property
    def prior_offsets(self) -> np.ndarray:
        """For each feature, by how much less than usual it is expected to matter, in log theta.

        Among many inputs each matters less, and most of them hardly at all.
        """
        crowding = np.full(self.size, 4 * np.log(max(len(self.inputs) / _FEW_INPUTS, 1)))
        if not self.learned:
            return crowding
        offsets = [self.inputs[name].prior_offsets for name in self.inputs]
        return crowding + np.concatenate(offsets)

    def factors(self, *, separable: bool) -> list[int]:
        """Where each factor of the kernel ends among the features."""
        return [at.stop for at in self.slices.values()] if separable else [self.size]

    def features_of(self, names: Collection[Hashable]) -> list[int]:
        """The places of these inputs' features."""
        return [j for name in names for j in range(self.size)[self.slices[name]]]

    def read(self, X: Table, without: Collection[Hashable] = ()) -> Runs:
        """Check a table of new runs against the training runs."""
        runs = as_runs(X, like=self.runs, without=without)
        values = {name: self.inputs[name].admit(runs[name], runs.index) for name in runs.columns}
        return Runs(runs.index, values, runs.kinds)

    def admissible(self, runs: Runs) -> Runs:
        """Without those that have a level of a category which no training run has."""
        known = np.ones(len(runs), dtype=bool)
        for name in runs.of_kind("category"):
            levels = set(self.runs[name])
            known &= np.array([level in levels for level in runs[name]], dtype=bool)
        return runs.take(known)

    def take(self, rows: np.ndarray) -> Geometry:
        """The same distances on some of the training runs."""
        subset = copy.copy(self)
        subset._set_runs(self.runs.take(rows))
        return subset

    def chunks(
        self, runs: Runs, size: int, prepare: Callable[[Runs], Any]
    ) -> Iterator[tuple[Any, Runs, Any]]:
        """Rows, their runs, and what ``prepare`` makes of them; at the end, `warn_if_far`.

        ``prepare`` must give the distances `across` as its result's attribute ``squared``.
        """
        far = np.zeros((len(self.inputs), len(runs)), dtype=bool)
        with progress("Predicting", len(runs)) as advance:
            for rows in blocks(len(runs), size):
                chunk = runs.take(rows)
                prepared = prepare(chunk)
                far[:, rows] = self.far(prepared.squared)
                yield rows, chunk, prepared
                advance(len(chunk))
        self.warn_if_far(runs, far)

    def embed(self, runs: Runs) -> Embedded:
        embedded = {}
        for name in runs.columns:
            distinct, which = distinct_objects(runs[name])
            embedded[name] = self.inputs[name].embed(distinct), which
        return Embedded(embedded, len(runs))

    def from_training(self, runs: Runs) -> np.ndarray:
        """From the training runs to these; see `between`."""
        return self.squared(self._embedded, self.embed(runs))

    def between(self, a: Runs, b: Runs) -> np.ndarray:
        """Shape (features, len(a), len(b)); zero for an input that ``b`` lacks."""
        first = self.embed(a)
        return self.squared(first, first if b is a else self.embed(b))

    def squared(self, a: Embedded, b: Embedded) -> np.ndarray:
        """As `between`, for runs that are embedded already."""
        out = np.zeros((self.size, a.runs, b.runs))
        for name, (second, columns) in b.by_input.items():
            first, rows = a.by_input[name]
            out[self.slices[name]] = self.inputs[name].squared(first, second)[:, rows][..., columns]
        if self.learned:
            out *= self.weights[:, None, None]
        return out

    def beyond(self, runs: Runs, margin: float) -> np.ndarray:
        """As `far`: whether a number or a mean is past its training range by this share of it."""
        is_beyond = np.zeros((len(self.inputs), len(runs)), dtype=bool)
        for row, (name, kind) in zip(is_beyond, self.inputs.items()):
            if kind.is_ordered:
                known, new = (once_each(kind.locate, table[name]) for table in (self.runs, runs))
                slack = margin * np.ptp(known) + 1e-9 * np.abs(known).max()
                row[:] = (new < known.min() - slack) | (new > known.max() + slack)
        return is_beyond

    def far(self, across: np.ndarray) -> np.ndarray:
        """Whether each input (rows) of each new run (columns) is an extrapolation."""
        limits = _FAR**2 * self._diameters + SAME * self.by_input(self.mean_squared)
        return self.by_input(across).min(axis=1) > limits[:, None]

    def departures(self, runs: Runs) -> np.ndarray:
        """`Ties.departures`; there are none if the runs lack an input."""
        if not len(self.ties) or len(runs.columns) < len(self.inputs):
            return np.zeros((0, len(runs)))
        locations = {k: once_each(self.inputs[k].locate, runs[k]) for k in self.ties.names}
        return self.ties.departures(locations)

    def warn_if_far(self, runs: Runs, far: np.ndarray | None = None) -> None:
        """Warn of the runs that are `far`, or else of those that break a tie."""
        far = self.far(self.from_training(runs)) if far is None else far
        if far.any():
            names = [name for name, rows in zip(self.inputs, far) if rows.any()]
            checks.warn(
                Message(
                    "Input {names} lies far outside the training runs {rows}. That is "
                    "extrapolation, which the intervals may not cover: check the units, or add "
                    "runs there.",
                    names=listing(names),
                    rows=in_rows(runs.index[far.any(axis=0)]),
                )
            )
            return
        departures = self.departures(runs)
        if departures.any():
            checks.warn(
                Message(
                    "Input {names} was tied in the training runs, as shares that add up to one "
                    "are, but is not {rows}. The runs cannot tell those inputs' effects apart: "
                    "keep to the tie, drop one input, or add runs that break it.",
                    names=listing(self.ties.involved(departures), 12),
                    rows=in_rows(runs.index[departures.any(axis=0)]),
                )
            )

    def by_input(self, squared: np.ndarray) -> np.ndarray:
        """Add up each input's features, in its own units, along the first axis."""
        if not self.learned:
            return squared
        to_inputs = np.zeros((len(self.inputs), self.size))
        for row, at in zip(to_inputs, self.slices.values()):
            row[at] = 1 / self.weights[at]
        return np.tensordot(to_inputs, squared, 1)

    def _feature_counts(self) -> list[int]:
        return [len(self.inputs[name].features) for name in self.inputs]

    def _set_runs(self, runs: Runs) -> None:
        self.runs = runs
        self._embedded = self.embed(runs)
        self.pairs = np.empty((self.size, len(runs) * (len(runs) - 1) // 2))
        for name, (embedded, which) in self._embedded.by_input.items():
            matrices = self.inputs[name].squared(embedded, embedded)
            for row, matrix in zip(self.pairs[self.slices[name]], matrices):
                row[:] = squareform(matrix[which][:, which], checks=False)
        if self.learned:
            self.pairs *= self.weights[:, None]

    def set_scales(self, counts: np.ndarray) -> None:
        """Set the scales, as if each run stood in the table so many times."""
        total = self.pairs.sum(axis=1)
        if (counts != 1).any():
            total = self.pairs @ squareform(np.outer(counts, counts), checks=False)
        mean = total / max(counts.sum() * (counts.sum() - 1) / 2, 1)
        totals = self.by_input(mean)
        self.scales = {
            name: float(np.sqrt(squared / 2))
            for name, squared in zip(self.inputs, totals)
            if squared
        }
        input_totals = totals.repeat(self._feature_counts()) * self.weights
        fallback = np.where(input_totals > 0, input_totals, 1.0)
        self.mean_squared = np.where(mean > _NEGLIGIBLE * input_totals, mean, fallback)
        if self.learned:
            self.pairs /= self.mean_squared[:, None]
            self.weights = self.weights / self.mean_squared
            self.mean_squared = np.ones(self.size)
        self._diameters = self.by_input(self.pairs).max(axis=1, initial=0)
        ordered = [name for name in self.scales if self.inputs[name].is_ordered]
        locations = {name: self.inputs[name].locate(self.runs[name]) for name in ordered}
        self.ties = Ties(locations, np.array([self.scales[name] for name in ordered]))
