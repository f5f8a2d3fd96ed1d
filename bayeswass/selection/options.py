"""Choosing a model's options by cheap fits.

A candidate is fitted at its posterior mode, on at most 200 distinct runs, and scored by
leave-one-out on the response's own scale. The options are taken in turn, each with the others held.
A less plain value must win by more than chance would give it.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..gp.fit_warnings import MOST_NEGATIVE
from ..gp.latent import Options, TooFewRuns
from ..gp.observations import Clash, Grouping, Rows, group
from ..gp.trend import default_knots
from ..support.progress import progress
from ..support.threads import blas_threads, parallel
from ..transforms.response import Link
from .scoring import Trial, cross_validate, leave_one_out

Settings = dict[str, Any]  # By the name of each option of `WassersteinGP`.
Score = Callable[[Rows, Options, Link | None, Grouping], Trial]

OPTIONS = ("noise", "transform", "metric", "kernel", "trend", "log")
_RUNS = 200
_LEAD = 1.5  # In total log score, beyond one standard error.
_KERNELS = [
    ("gaussian", False),
    ("matern52", False),
    ("matern52", True),
    ("matern32", False),
    ("matern32", True),
]


class Choice(NamedTuple):
    """What became of one option, in words."""

    option: str
    chosen: str
    second: str
    lead: float  # In the mean score of a run. It is negative if the plainer value won a near tie.

    def __str__(self) -> str:
        how = f"ahead by {self.lead:.2g}" if self.lead > 0 else "a near tie"
        return f"{self.option}: {self.chosen}, over {self.second} ({how})"


def build(rows: Rows, options: Options, settings: Settings) -> tuple[Rows, Options, Link | None]:
    """The arguments of `set_up`, with these settings in place of those that the first two hold."""
    if "noise" in settings:
        rows = rows.with_noise(settings["noise"])
    changes = {
        name: value for name, value in settings.items() if name not in ("noise", "transform")
    }
    link = Link.over(settings["transform"], rows) if settings.get("transform") else None
    return rows, replace(options, **changes), link


class Chooser:
    """For one response, or for several that are to share their options.

    ``settings`` holds the transform, if it was given; ``free`` names the options to choose.
    """

    def __init__(
        self, responses: list[Rows], options: Options, settings: Settings, free: set[str]
    ) -> None:
        self._all, self._options, self._free = responses, options, free
        self.settings: Settings = dict(settings)
        self.choices: dict[str, Choice] = {}
        first, runs = responses[0].table.distinct()
        self._rows = np.flatnonzero(np.random.default_rng(0).permutation(len(first))[runs] < _RUNS)
        self._source = np.unique(runs[self._rows], return_inverse=True)[1]
        self._runs, self._has_zeros = len(first), responses[0].y.min() == 0
        self._is_alone = True  # Not one output among several.
        self._trials: dict[str, Trial | None] = {}
        self._groupings: dict[str, Grouping] = {}
        self._refusal: ValueError | None = None

    def choose(self, *, show: bool) -> Settings:
        self._start()
        steps: list[Callable[[], None]] = [
            self._noise, self._transform, self._kernel, self._metric, self._trend, self._logs,
            self._noise, self._varying, self._transform,
        ]  # fmt: skip
        with progress("Choosing a model", len(steps), show=show) as advance, blas_threads(1):
            for step in steps:
                step()
                advance()
        return self.settings

    def choose_transform(self, *, has_zeros: bool) -> str | None:
        """That alone, with the other free options where they start."""
        self._start()
        self._has_zeros, self._is_alone = has_zeros, False
        with blas_threads(1):
            self._transform()
        return self.settings["transform"]

    def _start(self) -> None:
        table = self._all[0].table
        self._has_parts = any(kind.has_basis for kind in table.kinds.values())
        start = {
            "noise": "estimate",
            "transform": None,
            "metric": "learned" if self._has_parts else "w2",
            "kernel": "matern52",
            "separable": False,
            "trend": "linear" if self._runs > 2 * len(table.columns) + 6 else "constant",
            "log": (),
        }
        self.settings |= {name: value for name, value in start.items() if name in self._free}

    def _noise(self) -> None:
        """By the posterior density, since in leave-one-out a large theta passes for a nugget."""
        if "noise" not in self._free or self.settings["noise"] == "varying":
            return
        kernels = [{"kernel": name} for name in ("gaussian", "matern32") if "kernel" in self._free]
        values: list[Settings] = [{"noise": None}, {"noise": "estimate"}]
        best = []
        for value in values:
            trials = [trial for own in [{}, *kernels] if (trial := self._trial(value | own))]
            best.append(max(trials, key=lambda trial: trial.height, default=None))
        exact, noisy = best
        if exact and noisy:
            gain = (noisy.height - exact.height) / len(self._all)
            needed = (gain > -2 and noisy.noise > 0.01) or (gain > 15 and noisy.noise > 1e-4)
            self._record("noise", values, [exact, noisy], kept=int(needed))
        elif noisy:
            self.settings["noise"] = "estimate"

    def _varying(self) -> None:
        """Without replicates it is learned from the leave-one-out errors, which so flatter it."""
        if "noise" not in self._free or self.settings["noise"] != "estimate":
            return
        values: list[Settings] = [{"noise": "estimate"}, {"noise": "varying"}]
        self._compare("noise", values, lead=2 * _LEAD)
        if self.settings["noise"] == "varying" and np.median(np.bincount(self._source)) < 3:
            self._compare("noise", values, score=cross_validate)

    def _transform(self) -> None:
        y = self._all[0].y
        if "transform" in self._free and y.min() >= 0 and np.ptp(y) > 0:
            # With zeros, a log would win by its spike there, which its shift alone decides.
            names = [None, "sqrt", "fourth root", "log"][: 4 - int(self._has_zeros)]
            plain = self._trial({"transform": None})
            if self._is_alone and plain and plain.negative > MOST_NEGATIVE / 2:
                names = [*names[1:], None]  # It has to win in spite of its negative limits.
            self._compare("transform", [{"transform": name} for name in names])

    def _kernel(self) -> None:
        several, values = len(self._all[0].table.columns) > 1, []
        for kernel, separable in _KERNELS:
            own = {"kernel": kernel, "separable": separable and several}
            own = {name: value for name, value in own.items() if name in self._free}
            if own and own not in values:
                values.append(own)
        if "kernel" in self._free:  # The Gaussian kernel claims the most, so it has to win.
            values.insert(1, values.pop(0))
        self._compare("kernel", values)

    def _metric(self) -> None:
        if "metric" in self._free and self._has_parts:
            self._compare("metric", [{"metric": "learned"}, {"metric": "w2"}])

    def _trend(self) -> None:
        if "trend" in self._free:
            self._compare("trend", [{"trend": "linear"}, {"trend": "constant"}])

    def _logs(self) -> None:
        if "log" not in self._free:
            return
        table = self._all[0].table
        names = [name for name, kind in table.kinds.items() if kind.suits_log(table[name])]
        sets: list[tuple[Hashable, ...]] = [(), *((name,) for name in names[:6]), tuple(names)]
        self._compare("log", [{"log": own} for own in dict.fromkeys(sets)], lead=2 * _LEAD)

    def _compare(
        self, option: str, values: list[Settings], lead: float = _LEAD, score: Score = leave_one_out
    ) -> None:
        """Of values in order of plainness, keep the first that the best does not clearly beat."""
        if len(values) < 2:
            return
        trials = parallel(
            lambda value: self._trial(value, score), values, worth=len(self._rows) > 80
        )
        found = [(value, trial) for value, trial in zip(values, trials) if trial]
        if not found and score is cross_validate:  # The folds are too small.
            self.settings |= values[0]
            del self.choices[option]
            return
        if not found and self._refusal:
            raise self._refusal
        values, scored = [value for value, _ in found], [trial for _, trial in found]
        best = max(scored, key=lambda trial: trial.scores.sum())
        kept = [not _wins(best.scores - trial.scores, lead) for trial in scored].index(True)
        self._record(option, values, scored, kept)

    def _record(self, option: str, values: list[Settings], trials: list[Trial], kept: int) -> None:
        self.settings |= values[kept]
        means = [trial.scores.mean() for trial in trials]
        if others := [j for j in range(len(values)) if j != kept]:
            second = max(others, key=means.__getitem__)
            lead = float(means[kept] - means[second])
            self.choices[option] = Choice(
                option, _words(values[kept]), _words(values[second]), lead
            )

    def _trial(self, change: Settings, score: Score = leave_one_out) -> Trial | None:
        settings = self.settings | change
        key = repr((score, sorted(settings.items())))
        if key not in self._trials:
            try:
                trials = [self._fit(rows, settings, score) for rows in self._all]
            except (Clash, TooFewRuns) as error:
                self._trials[key], self._refusal = None, error
            else:
                scores, noises, heights, below = zip(*trials)
                by_run = pd.Series(np.sum(scores, axis=0)).groupby(self._source).mean().fillna(0)
                self._trials[key] = Trial(by_run.to_numpy(), max(noises), sum(heights), max(below))
        return self._trials[key]

    def _fit(self, rows: Rows, settings: Settings, score: Score) -> Trial:
        rows, options, link = build(rows, self._options, settings)
        rows = rows.take(self._rows)
        key = repr((options.metric, options.log, rows.exact))
        if key not in self._groupings:
            self._groupings[key] = group(rows, options.measure, rounded=True)
        return score(rows, with_knots(options, self._groupings[key]), link, self._groupings[key])


def with_knots(options: Options, grouping: Grouping) -> Options:
    """The default number of knots goes by the rows, which is too many if most are replicates."""
    runs, inputs = len(grouping.geometry.runs), grouping.geometry.inputs.values()
    if options.knots is not None or options.metric == "learned" or runs == len(grouping.source):
        return options
    return replace(options, knots=default_knots(runs, sum(own.has_basis for own in inputs)))


def _wins(gains: np.ndarray, lead: float) -> bool:
    return bool(gains.sum() > lead + gains.std() * np.sqrt(len(gains)))


def _words(value: Settings) -> str:
    if "log" in value:
        return ", ".join(map(str, value["log"])) or "none"
    if "kernel" in value or "separable" in value:
        return (
            "separable " * value.get("separable", False) + value.get("kernel", "")
        ).strip() or "joint"
    return str(next(iter(value.values())) or "none")
