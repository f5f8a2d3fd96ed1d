"""Choosing a model's options one at a time, by cheap fits.

A candidate is fitted at its posterior mode, on at most 200 distinct runs, and scored by
leave-one-out on the response's own scale. The options are taken in turn, each with the others held.
A less plain value must win by more than chance would give it.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..gp.fit_warnings import MOST_NEGATIVE
from ..gp.latent import TooFewRuns
from ..gp.observations import Observations
from ..gp.options import ModelOptions, TransformName
from ..gp.replicates import ConflictingRuns, DistinctRuns, check_size, find_distinct_runs
from ..gp.trend import default_knots
from ..support.progress import progress
from ..support.threads import blas_threads, parallel
from ..transforms.box_cox import Transform
from .scoring import Score, cross_validate, leave_one_out

Settings = dict[str, Any]  # By the name of each option of `WassersteinGP`.
Scorer = Callable[[Observations, ModelOptions, DistinctRuns, Transform | None], Score]

_RUNS = 200
_LEAD = 1.5  # In total log score, beyond one standard error.
_KERNELS = [
    ("gaussian", False),
    ("matern52", False),
    ("matern52", True),
    ("matern32", False),
    ("matern32", True),
]


class Decision(NamedTuple):
    """What became of one option, in words."""

    option: str
    chosen: str
    runner_up: str
    lead: float  # In the mean score of a run. It is negative if the plainer value won a near tie.

    def __str__(self) -> str:
        margin = f"ahead by {self.lead:.2g}" if self.lead > 0 else "a near tie"
        return f"{self.option}: {self.chosen}, over {self.runner_up} ({margin})"


def configured(
    observations: Observations, options: ModelOptions, settings: Settings
) -> tuple[Observations, ModelOptions]:
    """With these settings in place of their own."""
    if "noise" in settings:
        observations = observations.with_noise(settings["noise"])
    changes = {name: value for name, value in settings.items() if name != "noise"}
    return observations, replace(options, **changes)


def with_knots(options: ModelOptions, distinct: DistinctRuns) -> ModelOptions:
    """The default number of knots goes by the rows, which is too many if most are replicates."""
    runs, inputs = len(distinct.geometry.runs), distinct.geometry.inputs.values()
    if options.knots is not None or options.metric == "learned" or runs == len(distinct.run_of_row):
        return options
    return replace(options, knots=default_knots(runs, sum(kind.has_basis for kind in inputs)))


class StepwiseSearch:
    """Over the options named in ``free``, for one response or several that are to share them."""

    def __init__(
        self, responses: list[Observations], options: ModelOptions, free: Collection[str]
    ) -> None:
        self._responses, self._options, self._free = responses, options, free
        self._inputs = responses[0].inputs
        first_rows, run_of_row = self._inputs.distinct()
        check_size(len(first_rows), len(self._inputs.columns), len(run_of_row))
        order = np.random.default_rng(0).permutation(len(first_rows))
        self._rows = np.flatnonzero(order[run_of_row] < _RUNS)
        self._run_of_row = np.unique(run_of_row[self._rows], return_inverse=True)[1]
        self._has_distributions = any(kind.has_basis for kind in self._inputs.kinds.values())
        has_room_for_slopes = len(first_rows) > 2 * len(self._inputs.columns) + 6
        start: Settings = {
            "noise": "estimate",
            "transform": None,
            "metric": "learned" if self._has_distributions else "w2",
            "kernel": "matern52",
            "separable": False,
            "trend": "linear" if has_room_for_slopes else "constant",
            "log": (),
        }
        self.settings = {name: value for name, value in start.items() if name in free}
        self.decisions: dict[str, Decision] = {}
        self._scores: dict[str, Score | None] = {}
        self._distinct: dict[str, DistinctRuns] = {}
        self._refusal: ValueError | None = None

    def choose(self, *, show: bool) -> Settings:
        steps: list[Callable[[], None]] = [
            self._choose_noise,
            self._choose_transform,
            self._choose_kernel,
            self._choose_metric,
            self._choose_trend,
            self._choose_log_inputs,
            self._choose_noise,
            self._choose_varying_noise,
            self._choose_transform,
        ]
        with progress("Choosing a model", len(steps), show=show) as advance, blas_threads(1):
            for step in steps:
                step()
                advance()
        return self.settings

    def choose_transform(self, *, has_zeros: bool) -> TransformName | None:
        """That alone, with the other free options where they start."""
        with blas_threads(1):
            self._compare("transform", [{"transform": name} for name in _transforms(has_zeros)])
        return self.settings["transform"]

    def _choose_noise(self) -> None:
        """By the posterior density, since in leave-one-out a large theta passes for a nugget."""
        if "noise" not in self._free or self.settings["noise"] == "varying":
            return
        kernels: list[Settings] = [{}]
        if "kernel" in self._free:
            kernels += [{"kernel": "gaussian"}, {"kernel": "matern32"}]
        candidates: list[Settings] = [{"noise": None}, {"noise": "estimate"}]
        best = []
        for candidate in candidates:
            scores = filter(None, [self._score(candidate | kernel) for kernel in kernels])
            best.append(max(scores, key=lambda score: score.log_posterior, default=None))
        exact, noisy = best
        if exact and noisy:
            gain = (noisy.log_posterior - exact.log_posterior) / len(self._responses)
            is_noisy = (gain > -2 and noisy.noise > 0.01) or (gain > 15 and noisy.noise > 1e-4)
            self._record("noise", candidates, [exact, noisy], kept=1 if is_noisy else 0)
        elif noisy:
            self.settings["noise"] = "estimate"

    def _choose_varying_noise(self) -> None:
        """Without replicates it is learned from the leave-one-out errors, which so flatter it."""
        if "noise" not in self._free or self.settings["noise"] != "estimate":
            return
        candidates: list[Settings] = [{"noise": "estimate"}, {"noise": "varying"}]
        self._compare("noise", candidates, lead=2 * _LEAD)
        if self.settings["noise"] == "varying" and np.median(np.bincount(self._run_of_row)) < 3:
            self._compare("noise", candidates, scorer=cross_validate)

    def _choose_transform(self) -> None:
        y = self._responses[0].y
        if "transform" not in self._free or y.min() < 0 or np.ptp(y) == 0:
            return
        names = _transforms(has_zeros=y.min() == 0)
        untransformed = self._score({"transform": None})
        if untransformed and untransformed.share_negative > MOST_NEGATIVE / 2:
            names = [*names[1:], None]  # It has to win in spite of its negative limits.
        self._compare("transform", [{"transform": name} for name in names])

    def _choose_kernel(self) -> None:
        candidates: list[Settings] = []
        for kernel, separable in _KERNELS:
            candidate = {"kernel": kernel, "separable": separable and len(self._inputs.columns) > 1}
            candidate = {name: value for name, value in candidate.items() if name in self._free}
            if candidate and candidate not in candidates:
                candidates.append(candidate)
        if "kernel" in self._free:  # The Gaussian kernel claims the most, so it has to win.
            candidates.insert(1, candidates.pop(0))
        self._compare("kernel", candidates)

    def _choose_metric(self) -> None:
        if "metric" in self._free and self._has_distributions:
            self._compare("metric", [{"metric": "learned"}, {"metric": "w2"}])

    def _choose_trend(self) -> None:
        if "trend" in self._free:
            self._compare("trend", [{"trend": "linear"}, {"trend": "constant"}])

    def _choose_log_inputs(self) -> None:
        if "log" not in self._free:
            return
        inputs = self._inputs
        names = [name for name, kind in inputs.kinds.items() if kind.suits_log(inputs[name])]
        subsets: list[tuple[Hashable, ...]] = [(), *((name,) for name in names[:6]), tuple(names)]
        self._compare("log", [{"log": logs} for logs in dict.fromkeys(subsets)], lead=2 * _LEAD)

    def _compare(
        self,
        option: str,
        candidates: list[Settings],
        lead: float = _LEAD,
        scorer: Scorer = leave_one_out,
    ) -> None:
        """Of candidates, from the plainest, keep the first that the best does not clearly beat."""
        if len(candidates) < 2:
            return
        attempts = parallel(
            lambda candidate: self._score(candidate, scorer), candidates, worth=len(self._rows) > 80
        )
        scores = [score for score in attempts if score]
        if not scores and scorer is cross_validate:  # The folds are too small.
            self.settings |= candidates[0]
            del self.decisions[option]
            return
        if not scores and self._refusal:
            raise self._refusal
        candidates = [candidate for candidate, score in zip(candidates, attempts) if score]
        best = max(scores, key=lambda score: score.log_scores.sum())
        beaten = [_is_clear(best.log_scores - score.log_scores, lead) for score in scores]
        self._record(option, candidates, scores, kept=beaten.index(False))

    def _record(
        self, option: str, candidates: list[Settings], scores: list[Score], kept: int
    ) -> None:
        self.settings |= candidates[kept]
        means = [score.log_scores.mean() for score in scores]
        if others := [j for j in range(len(candidates)) if j != kept]:
            second = max(others, key=means.__getitem__)
            chosen, runner_up = _in_words(candidates[kept]), _in_words(candidates[second])
            lead = float(means[kept] - means[second])
            self.decisions[option] = Decision(option, chosen, runner_up, lead)

    def _score(self, change: Settings, scorer: Scorer = leave_one_out) -> Score | None:
        """By run, and summed over the responses; None for a model that cannot be made."""
        settings = self.settings | change
        key = repr((scorer, sorted(settings.items())))
        if key not in self._scores:
            try:
                scores = [self._score_one(y, settings, scorer) for y in self._responses]
            except (ConflictingRuns, TooFewRuns) as error:
                self._scores[key], self._refusal = None, error
            else:
                log_scores, noises, log_posteriors, shares_negative = zip(*scores)
                by_row = pd.Series(np.sum(log_scores, axis=0))
                by_run = by_row.groupby(self._run_of_row).mean().fillna(0).to_numpy()
                total = Score(by_run, max(noises), sum(log_posteriors), max(shares_negative))
                self._scores[key] = total
        return self._scores[key]

    def _score_one(self, observations: Observations, settings: Settings, scorer: Scorer) -> Score:
        observations, options = configured(observations, self._options, settings)
        transform = Transform.of(options.transform, observations)
        observations = observations.take(self._rows)
        key = repr((options.metric, options.log, observations.noise == "exact"))
        if key not in self._distinct:
            self._distinct[key] = find_distinct_runs(observations, options)
        distinct = self._distinct[key]
        return scorer(observations, with_knots(options, distinct), distinct, transform)


def _transforms(has_zeros: bool) -> list[TransformName | None]:
    """With zeros, a log would win by its spike there, which its shift alone decides."""
    return [None, "sqrt", "fourth root"] if has_zeros else [None, "sqrt", "fourth root", "log"]


def _is_clear(gains: np.ndarray, lead: float) -> bool:
    return bool(gains.sum() > lead + gains.std() * np.sqrt(len(gains)))


def _in_words(candidate: Settings) -> str:
    if "log" in candidate:
        return ", ".join(map(str, candidate["log"])) or "none"
    if candidate.get("separable"):
        return f"separable {candidate['kernel']}" if "kernel" in candidate else "separable"
    if "kernel" in candidate or "separable" in candidate:
        return candidate.get("kernel", "joint")
    return str(next(iter(candidate.values())) or "none")
