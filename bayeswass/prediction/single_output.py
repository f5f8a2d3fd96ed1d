"""The surrogate of one fitted process."""

from collections.abc import Hashable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from ..gp import fit_warnings
from ..gp.conditional import Estimate, New, square_root
from ..gp.observations import MOST_RUNS, counted
from ..gp.predictive import COLUMNS, Mixture, Student
from ..inputs.runs import Runs
from ..likelihoods.base import Setup
from ..support.progress import tracked
from ..support.threads import LARGE, blas_threads, blocks
from ..transforms.smearing import Rule, Smearing, on_own_scale
from .ensemble import Ensemble, Term
from .protocols import Predictive

_CHUNK_ENTRIES = 4_200_000


class ScalarSurrogate:
    """Both a `protocol.Predictor`, and a `protocol.Predictors` with that one output."""

    is_single, is_distribution = True, False

    def __init__(self, setup: Setup, estimate: Estimate) -> None:
        self.setup, self.estimate, self.process = setup, estimate, estimate.process
        self.problem = setup.problem
        self.geometry = setup.problem.geometry
        self.name = setup.rows.name
        self.y = setup.rows.y
        self.columns = COLUMNS + ["median"] * bool(setup.link)

    @property
    def chunk(self) -> int:
        """The runs to predict at once."""
        entries = max(len(self.process), self.process.n * self.geometry.size)
        return int(np.clip(_CHUNK_ENTRIES // entries, 64, 2048))

    @cached_property
    def smearing(self) -> Smearing | None:
        if self.setup.link is None:
            return None
        return Smearing(
            self.setup.link, Rule.of(self._residuals()) if self.problem.estimated else None
        )

    def predictives(self, runs: Runs, *, observed: bool) -> Iterator[tuple[slice, Predictive]]:
        for rows, part, new in self.geometry.chunks(runs, self.chunk, self.process.new):
            yield rows, self.predictive(part, new, observed=observed)

    def predictive(self, runs: Runs, new: New, *, observed: bool) -> Predictive:
        surface = self.estimate.predictive(new)
        if not observed and not self.smearing:
            return surface
        noise, doubt = self.noise(runs)
        own = surface.noisy(noise, doubt) if observed else None
        return on_own_scale(self.smearing, surface, own, noise.mean(axis=0), doubt)

    def left_out(self, *, repeats: bool = False) -> Iterator[tuple[Predictive, np.ndarray]]:
        given, problem = self.setup.rows, self.problem
        every = np.arange(len(given.y)) if repeats else counted(given, problem.source)
        for part in blocks(len(every), 512):
            rows = every[part]
            surface, noise = self.latent_left_out(rows)
            own = on_own_scale(
                self.smearing, surface, surface.plus(noise), noise.mean(axis=0), 0 * noise[0]
            )
            yield own, given.y[rows]

    def latent_left_out(self, rows: np.ndarray) -> tuple[Student | Mixture, np.ndarray]:
        """The surface at these rows given the other runs, and their noise variances by draw."""
        surface, unit = self.estimate.left_out
        runs = self.problem.source[rows]
        factor = self.setup.noise.left_out[runs] if self.setup.noise else 1.0
        return surface.take(runs), unit[:, runs] * self.problem.rows.variances[rows] * factor

    def noise(self, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
        """The median latent noise variance (draws, runs), and the variance of its log (runs,)."""
        zeros = np.zeros(len(runs))
        log_share, doubt = self.setup.noise.at(runs) if self.setup.noise else (zeros, zeros)
        return self.estimate.noise_variance()[:, None] * np.exp(log_share), doubt

    def noise_sd(self, runs: Runs) -> np.ndarray:
        out = np.empty(len(runs))
        for rows, part, new in self.geometry.chunks(runs, self.chunk, self.process.new):
            noise, doubt = self.noise(part)
            variance = noise.mean(axis=0) * np.exp(doubt / 2)
            out[rows] = np.sqrt(variance)
            if self.smearing:
                out[rows] = self.smearing.noise_sd(self.centre(new), variance)
        return out

    def centre(self, new: New) -> np.ndarray:
        """The latent mean, from a few draws."""
        return self.process.thinned(32).moments(new)[0].mean(axis=0)

    def draw(self, runs: Runs, n: int, rng: np.random.Generator, *, observed: bool) -> np.ndarray:
        """Joint draws: shape (n, runs)."""
        f, noise = self.latent_draws(runs, n, rng)
        self.geometry.warn_if_far(runs)
        if not observed:
            return self.smearing(f, noise) if self.smearing else f
        y = f + np.sqrt(noise) * rng.standard_normal(f.shape)
        return self.setup.link.inverse(y) if self.setup.link else y

    def latent_draws(
        self, runs: Runs, n: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Joint draws of the latent surface, and of the noise's variance."""
        if not 0 < len(runs) <= MOST_RUNS:
            raise ValueError(f"Joint draws take from 1 to {MOST_RUNS:,} runs, not {len(runs):,}.")
        process, out = self.process, np.empty((n, len(runs)))
        new, among = process.new(runs), self.geometry.between(runs, runs)
        which, scale = self.estimate.pick(n, rng)
        with blas_threads(1 if len(runs) + process.n <= LARGE else None):
            for s in tracked("Drawing", np.unique(which)):
                mean, covariance = process.joint(s, new, among)
                root, rows = square_root(covariance), which == s
                normal = rng.standard_normal((rows.sum(), len(root)))
                out[rows] = mean + scale[rows, None] * (normal @ root)
        noise = (process.noise_variance()[which] * scale ** (2 * self.problem.estimated))[:, None]
        if self.setup.noise:
            log_share, doubt = self.setup.noise.at(runs)
            noise = noise * np.exp(log_share + np.sqrt(doubt) * rng.standard_normal((n, 1)))
        return out, noise

    def ensemble(self, most: int = 32) -> Ensemble:
        return Ensemble([Term.of(self.estimate, self.setup.noise, most)], self.smearing)

    def theta(self) -> pd.DataFrame:
        return pd.DataFrame(self.process.hyper.theta, columns=self.geometry.labels, copy=True)

    def alphas(self) -> dict[Hashable, tuple[np.ndarray, np.ndarray]]:
        regressors, curves = self.problem.regressors, {}
        for name, basis in regressors.bases.items():
            own, skipped = regressors.slices[name], len(regressors.beta)
            t = self.geometry.inputs[name].grid(200)
            if len(t):
                gamma = self.estimate.gamma_draws()[:, own.start - skipped : own.stop - skipped]
                curves[name] = t, gamma @ basis(t).T
        return curves

    @property
    def by_output(self) -> dict[Hashable, "ScalarSurrogate"]:
        return {self.name: self}

    def thinned(self, draws: int) -> "ScalarSurrogate":
        return ScalarSurrogate(self.setup, self.estimate.thinned(draws))

    def check(self) -> bool:
        return (
            fit_warnings.warn_if_coded(self.setup.rows)
            or self.estimate.check()
            or fit_warnings.warn_if_noisy(self.process)
            or fit_warnings.warn_if_poor(self.process, transformed=self.setup.link is not None)
        )

    def _residuals(self) -> np.ndarray:
        """About their run's mean if there are enough replicates, and otherwise by leave-one-out."""
        problem, process = self.problem, self.process.thinned(4)
        y, variances, runs = problem.rows.y, problem.rows.variances, problem.source
        counts = problem.averages.df[runs] + 1
        if (many := counts >= 4).mean() > 0.5:
            return ((y - problem.y[runs]) / np.sqrt(variances * (1 - 1 / counts.clip(2))))[many]
        mean, variance = (own.mean(axis=0)[runs] for own in process.left_out())
        extra = np.mean(process.hyper.noise**2) * (variances - problem.shares[runs])
        return (y - mean) / np.sqrt(variance + extra)
