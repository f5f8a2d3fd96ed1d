"""Predicting one response from its likelihood and its fitted latent process."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from ..gp import fit_warnings
from ..gp.conditional import NewRuns, square_root
from ..gp.fitted import FittedGP
from ..gp.novelty import Novelty, warn_of_novelty
from ..gp.predictive import COLUMNS, LatentPredictive, Predictive
from ..gp.replicates import MOST_RUNS, informative_rows, means_by_run
from ..inputs.runs import Runs
from ..likelihoods.base import Likelihood
from ..likelihoods.missing import MissingRows
from ..support.aliases import Table
from ..support.progress import tracked
from ..support.threads import LARGE, blas_threads, blocks
from ..transforms.link import LatentNoise, Link
from .ensemble import Ensemble, WeightedGP

_CHUNK_ENTRIES = 4_200_000


class SingleOutputPredictor:
    """Both a `protocols.Predictor`, and a `protocols.Predictors` with that one output."""

    is_single = True
    is_distribution = False

    def __init__(
        self, likelihood: Likelihood, fitted: FittedGP, missing: MissingRows | None = None
    ) -> None:
        self.likelihood, self.fitted, self.missing = likelihood, fitted, missing
        self.gp, self.conditional = likelihood.gp, fitted.conditional
        self.geometry, self.run_of_row = self.gp.distinct
        self.name, self.y = likelihood.observations.name, likelihood.observations.y
        self.columns = [*COLUMNS, "median"] if self.gp.options.transform else COLUMNS

    @cached_property
    def link(self) -> Link | None:
        return self.likelihood.link(self.fitted)

    @property
    def by_output(self) -> dict[Hashable, SingleOutputPredictor]:
        return {self.name: self}

    def read(self, X: Table) -> Runs:
        return self.geometry.read(X)

    def chunks(self, runs: Runs) -> Iterator[tuple[slice, Runs, NewRuns]]:
        """As many runs at once as memory allows: their rows, the runs, and the runs prepared."""
        entries = max(len(self.conditional), self.conditional.n * self.geometry.size)
        size = int(np.clip(_CHUNK_ENTRIES // entries, 64, 2048))
        unfamiliar: dict[Hashable, list[Hashable]] = {}
        for rows, chunk, new in self.geometry.chunks(runs, size, self.conditional.prepare):
            if self.gp.local_inflation and chunk.distributions:
                for name, is_novel in self._novelty.of(chunk, new).items():
                    unfamiliar.setdefault(name, []).extend(chunk.index[is_novel])
            yield rows, chunk, new
        warn_of_novelty(unfamiliar)

    @cached_property
    def _novelty(self) -> Novelty:
        return Novelty(self.conditional)

    def predictives(self, runs: Runs, *, observed: bool) -> Iterator[tuple[slice, Predictive]]:
        for rows, chunk, new in self.chunks(runs):
            yield rows, self.predictive(chunk, new, observed=observed)

    def predictive(self, runs: Runs, new: NewRuns, *, observed: bool) -> Predictive:
        f = self.fitted.predictive(new)
        if not observed:
            return self.link.surface(f, self.latent_noise(runs)) if self.link else f
        return self.observation(f, self.latent_noise(runs))

    def observation(self, f: LatentPredictive, noise: LatentNoise) -> Predictive:
        with_noise = f.with_noise(*noise)
        return self.link.observation(f, with_noise, noise) if self.link else with_noise

    def left_out(self, *, repeats: bool = False) -> Iterator[tuple[Predictive, np.ndarray]]:
        every_row = np.arange(len(self.y))
        if not repeats:
            every_row = informative_rows(self.likelihood.observations, self.gp.run_of_row)
        for block in blocks(len(every_row), 512):
            rows = every_row[block]
            f, noise = self.latent_left_out(rows)
            with_noise = f.plus(noise.variance)
            predictive = self.link.observation(f, with_noise, noise) if self.link else with_noise
            yield predictive, self.y[rows]

    def latent_at(self, runs: Runs) -> tuple[LatentPredictive, LatentNoise]:
        """The surface at new runs, all at once, and their noise."""
        return self.fitted.predictive(self.conditional.prepare(runs)), self.latent_noise(runs)

    def latent_left_out(self, rows: np.ndarray) -> tuple[LatentPredictive, LatentNoise]:
        """The surface at these rows given the other runs, and their noise."""
        surface, runs = self.fitted.left_out[0], self.gp.run_of_row[rows]
        variance = self.likelihood.left_out_noise_variance(self.fitted, rows)
        if log_variance := self.likelihood.log_variance:
            variance = variance * log_variance.left_out_factors[runs]
        return surface.take(runs), LatentNoise(variance, np.zeros(len(rows)))

    def latent_noise(self, runs: Runs) -> LatentNoise:
        log_share = log_variance = np.zeros(len(runs))
        if self.likelihood.log_variance:
            log_share, log_variance = self.likelihood.log_variance.at(runs)
        return LatentNoise(
            self.likelihood.noise_variance(self.fitted)[:, None] * np.exp(log_share), log_variance
        )

    def noise_sd(self, runs: Runs) -> np.ndarray:
        sds = np.empty(len(runs))
        for rows, chunk, new in self.chunks(runs):
            variance = self.latent_noise(chunk).mean
            if self.link:
                f = self.conditional.thinned(32).moments(new)[0].mean(axis=0)
                sds[rows] = self.link.noise_sd(f, variance)
            else:
                sds[rows] = np.sqrt(variance)
        return sds

    def draw(self, runs: Runs, n: int, rng: np.random.Generator, *, observed: bool) -> np.ndarray:
        """Joint draws: shape (n, runs)."""
        f, noise = self.latent_draws(runs, n, rng)
        self.geometry.warn_if_far(runs)
        if not observed:
            return self.link.mean_response(f, noise) if self.link else f
        scores = rng.standard_normal(f.shape)
        return (
            self.link.observe(f, noise, scores, rng) if self.link else f + np.sqrt(noise) * scores
        )

    def latent_draws(
        self, runs: Runs, n: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Joint draws of the latent surface, and of the noise's variance."""
        if not 0 < len(runs) <= MOST_RUNS:
            raise ValueError(f"Joint draws take from 1 to {MOST_RUNS:,} runs, not {len(runs):,}.")
        conditional, f = self.conditional, np.empty((n, len(runs)))
        new, among = conditional.prepare(runs), self.geometry.between(runs, runs)
        picked, scale = self.fitted.pick_draws(n, rng)
        with blas_threads(1 if len(runs) + conditional.n <= LARGE else None):
            for s in tracked("Drawing", np.unique(picked)):
                mean, covariance = conditional.joint(s, new, among)
                root, rows = square_root(covariance), picked == s
                normal = rng.standard_normal((rows.sum(), len(root)))
                f[rows] = mean + scale[rows, None] * (normal @ root)
        by_draw = conditional.noise_variance()
        if self.likelihood.sites:
            by_draw = self.likelihood.noise_variance(self.fitted).repeat(len(conditional))
        noise = by_draw[picked, None]
        if self.gp.estimates_noise:  # A plug-in fit holds its ratio to sigma2.
            noise = noise * scale[:, None] ** 2
        if self.likelihood.log_variance:
            log_share, log_variance = self.likelihood.log_variance.at(runs)
            noise = noise * np.exp(log_share + np.sqrt(log_variance) * rng.standard_normal((n, 1)))
        return f, noise

    def reduced(self, most: int) -> WeightedGP:
        """With at most so many draws of the hyperparameters."""
        conditional, variance_factor = self.fitted.reduced(most)
        noise = float(self.likelihood.noise_variance(self.fitted).mean())
        return WeightedGP(
            self.fitted, conditional, variance_factor, noise, self.likelihood.log_variance, 1.0
        )

    def ensemble(self, most: int = 32) -> Ensemble:
        return Ensemble([self.reduced(most)], self.link)

    def theta(self) -> pd.DataFrame:
        return pd.DataFrame(self.conditional.hyper.theta, columns=self.geometry.labels, copy=True)

    def alphas(self) -> dict[Hashable, tuple[np.ndarray, np.ndarray]]:
        regressors, curves = self.gp.regressors, {}
        for name, basis in regressors.bases.items():
            t = self.geometry.inputs[name].grid(200)
            if len(t):
                first = regressors.slices[name].start - len(regressors.beta)
                gamma = self.fitted.gamma_draws()[:, first : first + basis.size]
                curves[name] = t, gamma @ basis(t).T
        return curves

    def thinned(self, draws: int) -> SingleOutputPredictor:
        return SingleOutputPredictor(self.likelihood, self.fitted.thinned(draws), self.missing)

    def check(self) -> bool:
        if fit_warnings.warn_if_coded(self.likelihood.observations) or self.fitted.check():
            return True
        if self.likelihood.sites is None and fit_warnings.warn_if_noisy(self.conditional):
            return True
        link, runs = self.link, self.gp.run_of_row
        if link is None:
            return fit_warnings.warn_if_poor(self.conditional, may_be_negative=False)
        if len(runs) == len(self.gp.y) and len(np.unique(self.y)) <= 2:
            return False  # Even the true chance of a yes predicts a single one poorly.
        f, judged = fit_warnings.left_out_means(self.conditional)
        noise = self.latent_noise(self.geometry.runs.take(judged)).mean
        means = means_by_run(self.y, runs)
        return fit_warnings.warn_if_uninformative(means[judged], link.mean_response(f, noise))
