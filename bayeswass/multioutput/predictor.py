"""Predicting several outputs from their components.

An output's predictive distribution is the t with the mean, variance and kurtosis of that sum.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np

from ..gp import fit_warnings
from ..gp.conditional import square_root
from ..gp.observations import Observations
from ..gp.predictive import COLUMNS, LatentPredictive, Predictive, Student
from ..gp.replicates import informative_rows, means_by_run
from ..inputs.runs import Runs
from ..likelihoods.missing import MissingRows
from ..prediction.ensemble import Ensemble, WeightedGP
from ..prediction.single_output import SingleOutputPredictor
from ..support.threads import blocks
from ..transforms.clipping import Clipping
from ..transforms.link import LatentNoise, Link
from ..transforms.smearing import Smearing
from .components import Components
from .responses import Outputs
from .truncation import TruncationError

_MOST_DF = 1000.0


class ScoreMoments(NamedTuple):
    """Of the components at some runs. Each has the shape (components, runs)."""

    mean: np.ndarray
    variance: np.ndarray
    fourth_cumulant: np.ndarray
    noise_variance: np.ndarray
    variance_of_log_noise: np.ndarray

    @classmethod
    def empty(cls, components: int, runs: int) -> ScoreMoments:
        return cls(*np.empty((len(cls._fields), components, runs)))

    def fill(self, k: int, runs: slice, f: LatentPredictive, noise: LatentNoise) -> None:
        self.mean[k, runs], self.variance[k, runs] = f.moments()
        self.fourth_cumulant[k, runs] = f.fourth_cumulant()
        self.noise_variance[k, runs] = noise.median
        self.variance_of_log_noise[k, runs] = noise.log_variance

    def take(self, runs: np.ndarray) -> ScoreMoments:
        return ScoreMoments(*np.array(self)[..., runs])


class ComponentSum:
    """A block of outputs. ``scores`` has a predictor for each of their components."""

    def __init__(
        self,
        outputs: Outputs,
        components: Components,
        scores: list[SingleOutputPredictor],
        missing: MissingRows | None,
    ) -> None:
        self.outputs, self.components, self.scores = outputs, components, scores
        self.geometry, self.missing = scores[0].geometry, missing
        self.is_distribution = outputs.distributions is not None
        self.truncation = TruncationError(outputs, components, scores[0].gp)
        self.truncation_variances = (self.truncation.root**2).sum(axis=0)
        self.truncated_noise_variances = (components.noise_root**2).sum(axis=0)
        self.stated_variances = None if outputs.se is None else (outputs.se**2).mean(axis=0)
        self._reduced: dict[int, list[WeightedGP]] = {}
        self._last: tuple[Runs, ScoreMoments] | None = None

    @cached_property
    def by_output(self) -> dict[Hashable, OutputPredictor]:
        return {name: OutputPredictor(self, j) for j, name in enumerate(self.outputs.names)}

    def moments(self, runs: Runs) -> ScoreMoments:
        """The last result is kept, since each output asks for it in turn."""
        if (last := self._last) and last[0] is runs:
            return last[1]
        moments, first = ScoreMoments.empty(len(self.scores), len(runs)), self.scores[0]
        for rows, chunk, new in first.chunks(runs):
            for k, score in enumerate(self.scores):
                f = score.fitted.predictive(score.conditional.adopt(new, first.conditional))
                moments.fill(k, rows, f, score.latent_noise(chunk))
        self._last = runs, moments
        return moments

    @cached_property
    def left_out(self) -> ScoreMoments:
        """For each row, given the other runs."""
        count = len(self.outputs.y)
        moments = ScoreMoments.empty(len(self.scores), count)
        for k, score in enumerate(self.scores):
            for rows in blocks(count, 512):
                moments.fill(k, rows, *score.latent_left_out(np.arange(count)[rows]))
        return moments

    def reduced(self, most: int) -> list[WeightedGP]:
        """The components, each with at most so many draws."""
        if most not in self._reduced:
            self._reduced[most] = [score.reduced(most) for score in self.scores]
        return self._reduced[most]

    def draw(self, runs: Runs, n: int, rng: np.random.Generator, *, observed: bool) -> np.ndarray:
        """Shape (n, runs, outputs)."""
        components, (first_rows, run_of_row) = self.components, runs.distinct()

        def normal(root: np.ndarray, count: int) -> np.ndarray:
            return rng.standard_normal((n, count, len(root))) @ root

        surfaces, noises = zip(*(score.latent_draws(runs, n, rng) for score in self.scores))
        self.geometry.warn_if_far(runs)
        f = np.stack(surfaces, 2)
        noise = np.stack([np.broadcast_to(variance, f.shape[:2]) for variance in noises], 2)
        errors = np.sqrt(noise) * rng.standard_normal(f.shape) if observed else np.zeros(f.shape)
        draws = components.offset + f @ components.loadings
        if self.truncation.root.any():
            distinct = runs.take(first_rows)
            among = self.truncation.correlation(self.geometry.between(distinct, distinct))
            root = square_root(among)
            draws += (root.T @ normal(self.truncation.root, len(root)))[:, run_of_row]
        errors = errors @ components.loadings
        if observed and self.stated_variances is not None:
            errors = np.sqrt(self.stated_variances) * rng.standard_normal(errors.shape)
        elif observed:
            errors += normal(components.noise_root, len(runs))
        for j, output in enumerate(self.by_output.values()):
            if output.link is None:
                draws[..., j] += errors[..., j]
                continue
            variance = noise @ components.loadings[:, j] ** 2 + self.truncated_noise_variances[j]
            if self.stated_variances is not None:
                variance = np.full(variance.shape, self.stated_variances[j])
            if observed:
                scores = errors[..., j] / np.sqrt(variance + 1e-300)
                draws[..., j] = output.link.observe(draws[..., j], variance, scores, rng)
            else:
                draws[..., j] = output.link.mean_response(draws[..., j], variance)
        return draws

    def check(self) -> bool:
        """At most one warning. The later components are expected to be hard to predict."""
        inputs, first = self.scores[0].gp.observations.inputs, self.scores[0].conditional
        columns = [] if self.is_distribution else zip(self.outputs.names, self.outputs.y.T)
        by_output = (Observations(inputs, y, str(name)) for name, y in columns)
        return (
            any(map(fit_warnings.warn_if_coded, by_output))
            or any(score.fitted.check() for score in self.scores)
            or fit_warnings.warn_if_noisy(first)
            or fit_warnings.warn_if_poor(first, may_be_negative=True)
        )


class OutputPredictor:
    """Output j. See `protocols.Predictor`."""

    def __init__(self, parent: ComponentSum, j: int) -> None:
        self._parent, self._column, self._gp = parent, j, parent.scores[0].gp
        self._transform = parent.outputs.transforms[j]
        self.geometry, self.missing = parent.geometry, parent.missing
        self.run_of_row = self._gp.run_of_row
        self._support = parent.outputs.supports[j] if parent.outputs.supports else (-np.inf, np.inf)
        self.name, self.y = str(parent.outputs.names[j]), parent.outputs.y[:, j]
        self.columns = [*COLUMNS, "median"] if self._transform else COLUMNS
        self._offset = parent.components.offset[j]
        self._loadings = parent.components.loadings[:, j]
        self._truncation = parent.truncation_variances[j]
        self._truncated_noise = parent.truncated_noise_variances[j]

    @cached_property
    def link(self) -> Link | None:
        if self._transform is None:
            return Clipping(self._support) if np.isfinite(self._support).any() else None
        if not self._gp.estimates_noise:
            return Smearing(self._transform, None)
        latent, runs = self._transform(self.y), self._gp.run_of_row
        replicates = np.bincount(runs)
        noise = self._truncated_noise + self._loadings**2 @ [
            score.fitted.noise_variance().mean() * score.gp.observations.variances
            for score in self._parent.scores
        ]
        ample = (replicates[runs] >= 4) & (noise > 0)
        gaps = latent - means_by_run(latent, runs)[runs]
        residuals = gaps[ample] / np.sqrt(noise * (1 - 1 / replicates[runs]))[ample]
        return Smearing.of(self._transform, residuals, self._gp.options.format_version)

    def predictives(self, runs: Runs, *, observed: bool) -> Iterator[tuple[slice, Predictive]]:
        f, noise = self.latent_at(runs)
        if observed:
            yield slice(None), self.observation(f, noise)
        else:
            yield slice(None), self.link.surface(f, noise) if self.link else f

    def left_out(self, *, repeats: bool = False) -> Iterator[tuple[Predictive, np.ndarray]]:
        rows = np.arange(len(self.y))
        if not repeats:
            rows = informative_rows(self._gp.observations, self._gp.run_of_row)
        yield self.observation(*self.latent_left_out(rows)), self.y[rows]

    def latent_at(self, runs: Runs) -> tuple[Student, LatentNoise]:
        """The surface at new runs, and their noise."""
        return self._latent(self._parent.moments(runs))

    def latent_left_out(self, rows: np.ndarray) -> tuple[Student, LatentNoise]:
        """The surface at these rows given the other runs, and their noise."""
        f, noise = self._latent(self._parent.left_out.take(rows))
        if (se := self._parent.outputs.se) is not None:
            noise = noise._replace(variance=se[None, rows, self._column] ** 2)
        return f, noise

    def observation(self, f: LatentPredictive, noise: LatentNoise) -> Predictive:
        assert isinstance(f, Student)
        with_noise = f.with_noise_by_moments(noise.median, noise.log_variance)
        return self.link.observation(f, with_noise, noise) if self.link else with_noise

    def noise_sd(self, runs: Runs) -> np.ndarray:
        f, noise = self._latent(self._parent.moments(runs))
        return self.link.noise_sd(f.mean, noise.mean) if self.link else np.sqrt(noise.mean)

    def ensemble(self, most: int = 32) -> Ensemble:
        pairs = zip(self._parent.reduced(most), self._loadings)
        terms = [term._replace(weight=loading) for term, loading in pairs]
        return Ensemble(terms, self.link, self._offset, self._parent.truncation, self._column)

    def theta(self) -> NoReturn:
        raise TypeError("Each component has its own theta: give one of fit.components.")

    def alphas(self) -> NoReturn:
        raise TypeError("Each component has its own alpha: give one of fit.components.")

    def _latent(self, scores: ScoreMoments) -> tuple[Student, LatentNoise]:
        """The weighted sum of the components: a t with its first four moments, and its noise."""
        w = self._loadings
        variance = w**2 @ scores.variance + self._truncation
        excess_kurtosis = w**4 @ scores.fourth_cumulant / np.maximum(variance, 1e-150) ** 2
        df = 4 + 6 / np.maximum(excess_kurtosis, 6 / _MOST_DF)  # That of a t is 6 / (df - 4).
        f = Student(self._offset + w @ scores.mean, variance * (df - 2) / df, df)

        noise = w**2 @ scores.noise_variance + self._truncated_noise
        if (stated := self._parent.stated_variances) is not None:
            noise = np.full(len(noise), stated[self._column])
        # The components' shares weigh their uncertainties, which keeps the mean of the sum.
        weighted = w**2 @ (scores.noise_variance * scores.variance_of_log_noise)
        return f, LatentNoise(noise[None], weighted / np.maximum(noise, 1e-300))
