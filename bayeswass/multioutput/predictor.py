"""The surrogates of several outputs, from those of their components.

An output's predictive distribution is the t with the mean, variance and kurtosis of that sum.
"""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import NoReturn

import numpy as np

from ..gp import fit_warnings
from ..gp.observations import Rows, counted
from ..gp.predictive import COLUMNS, Student
from ..inputs.runs import Runs
from ..prediction.ensemble import Ensemble, Term
from ..prediction.protocols import Predictive
from ..prediction.single_output import ScalarSurrogate
from ..support.threads import blocks
from ..transforms.smearing import Rule, Smearing, on_own_scale
from .responses import Components, Outputs

_MOST_DF = 1000.0


class Combined:
    """See `protocol.Predictors`."""

    is_single = False

    def __init__(
        self, outputs: Outputs, components: Components, parts: list[ScalarSurrogate]
    ) -> None:
        self.outputs, self.components, self.parts = outputs, components, parts
        self.geometry, self.is_distribution = parts[0].geometry, outputs.distributions is not None
        self.rest = (components.rest**2).sum(axis=0) + outputs.between_levels()
        self.scatter = (components.scatter**2).sum(axis=0)
        self._last: tuple[Runs, np.ndarray] | None = None

    @cached_property
    def by_output(self) -> dict[Hashable, Output]:
        return {name: Output(self, j) for j, name in enumerate(self.outputs.names)}

    def thinned(self, draws: int) -> Combined:
        light = copy.copy(self)
        light.parts, light._last = [part.thinned(draws) for part in self.parts], None
        for name in ("by_output", "left_out"):
            vars(light).pop(name, None)
        return light

    def moments(self, runs: Runs) -> np.ndarray:
        """Shape (5, components, runs): cumulants 1, 2 and 4, the noise's variance, and its doubt.

        The last result is kept, since each output asks for it in turn.
        """
        if (last := self._last) and last[0] is runs:
            return last[1]
        out, first = np.empty((5, len(self.parts), len(runs))), self.parts[0]
        for rows, some, new in self.geometry.chunks(runs, first.chunk, first.process.new):
            for k, part in enumerate(self.parts):
                surface = part.estimate.predictive(part.process.adopt(new, first.process))
                (noise, doubt) = part.noise(some)
                out[:, k, rows] = (
                    *surface.moments(),
                    surface.fourth_cumulant(),
                    noise.mean(axis=0),
                    doubt,
                )
        self._last = runs, out
        return out

    @cached_property
    def left_out(self) -> np.ndarray:
        """As `moments`, for each row given the other runs."""
        count = len(self.outputs.y)
        out = np.zeros((5, len(self.parts), count))
        for k, part in enumerate(self.parts):
            for rows in blocks(count, 512):
                surface, noise = part.latent_left_out(np.arange(count)[rows])
                out[:4, k, rows] = *surface.moments(), surface.fourth_cumulant(), noise.mean(axis=0)
        return out

    def draw(self, runs: Runs, n: int, rng: np.random.Generator, *, observed: bool) -> np.ndarray:
        """Shape (n, runs, outputs)."""
        own, (first, which) = self.components, runs.distinct()

        def normal(root: np.ndarray, count: int) -> np.ndarray:
            return rng.standard_normal((n, count, len(root))) @ root

        heights, noises = zip(*(part.latent_draws(runs, n, rng) for part in self.parts))
        self.geometry.warn_if_far(runs)
        f = np.stack(heights, 2)
        noise = np.stack([np.broadcast_to(v, heights[0].shape) for v in noises], 2)
        if observed:
            f = f + np.sqrt(noise) * rng.standard_normal(f.shape)
        out = own.offset + f @ own.loadings + normal(own.rest, len(first))[:, which]
        if observed:
            out += normal(own.scatter, len(runs))
        for j, output in enumerate(self.by_output.values()):
            if output.smearing and observed:
                out[..., j] = output.smearing.link.inverse(out[..., j])
            elif output.smearing:
                out[..., j] = output.smearing(
                    out[..., j], noise @ own.loadings[:, j] ** 2 + self.scatter[j]
                )
        return out

    def check(self) -> bool:
        """At most one warning. The later components are expected to be hard to predict."""
        table, first = self.parts[0].problem.rows.table, self.parts[0].process
        columns = [] if self.is_distribution else zip(self.outputs.names, self.outputs.y.T)
        return (
            any(fit_warnings.warn_if_coded(Rows(table, y, str(name))) for name, y in columns)
            or any(part.estimate.check() for part in self.parts)
            or fit_warnings.warn_if_noisy(first)
            or fit_warnings.warn_if_poor(first, transformed=True)
        )


class Output:
    """See `protocol.Predictor`."""

    def __init__(self, combined: Combined, j: int) -> None:
        self._combined = combined
        self._link = combined.outputs.links[j]
        self.geometry = combined.geometry
        self.name, self.y = str(combined.outputs.names[j]), combined.outputs.y[:, j]
        self.columns = COLUMNS + ["median"] * bool(self._link)
        self._offset = combined.components.offset[j]
        self._weights = combined.components.loadings[:, j]
        self._rest, self._scatter = combined.rest[j], combined.scatter[j]

    @cached_property
    def smearing(self) -> Smearing | None:
        problem = self._combined.parts[0].problem
        if self._link is None or not problem.estimated:
            return Smearing(self._link, None) if self._link else None
        latent, runs, counts = self._link(self.y), problem.source, np.bincount(problem.source)
        parts = self._combined.parts
        noise = self._scatter + self._weights**2 @ [
            p.estimate.noise_variance().mean() * p.problem.rows.variances for p in parts
        ]
        many = (counts[runs] >= 4) & (noise > 0)
        gaps = latent - (np.bincount(runs, latent) / counts)[runs]
        return Smearing(
            self._link, Rule.of(gaps[many] / np.sqrt(noise * (1 - 1 / counts[runs]))[many])
        )

    def predictives(self, runs: Runs, *, observed: bool) -> Iterator[tuple[slice, Predictive]]:
        yield slice(None), self._predictive(self._combined.moments(runs), observed=observed)

    def left_out(self, *, repeats: bool = False) -> Iterator[tuple[Predictive, np.ndarray]]:
        problem = self._combined.parts[0].problem
        rows = np.arange(len(self.y)) if repeats else counted(problem.rows, problem.source)
        yield self._predictive(self._combined.left_out[..., rows], observed=True), self.y[rows]

    def noise_sd(self, runs: Runs) -> np.ndarray:
        surface, noise, doubt = self._latent(self._combined.moments(runs))
        variance = noise * np.exp(doubt / 2)
        return (
            self.smearing.noise_sd(surface.mean, variance) if self.smearing else np.sqrt(variance)
        )

    def ensemble(self, most: int = 32) -> Ensemble:
        parts = zip(self._combined.parts, self._weights)
        terms = [
            Term.of(part.estimate, part.setup.noise, most)._replace(weight=w) for part, w in parts
        ]
        return Ensemble(terms, self.smearing, self._offset, self._rest + self._scatter)

    def theta(self) -> NoReturn:
        raise TypeError("Each component has its own theta: give one of fit.components.")

    def alphas(self) -> NoReturn:
        raise TypeError("Each component has its own alpha: give one of fit.components.")

    def _latent(self, moments: np.ndarray) -> tuple[Student, np.ndarray, np.ndarray]:
        (means, variances, fourths, noises, doubts), w = moments, self._weights
        variance, noise = w**2 @ variances + self._rest, w**2 @ noises + self._scatter
        scale = np.maximum(variance, 1e-150)
        df = 4 + 6 / np.maximum(w**4 @ fourths / scale**2, 6 / _MOST_DF)
        doubt = w**2 @ (noises * doubts) / np.maximum(noise, 1e-300)
        return Student(self._offset + w @ means, variance * (df - 2) / df, df), noise, doubt

    def _predictive(self, moments: np.ndarray, *, observed: bool) -> Predictive:
        surface, noise, doubt = self._latent(moments)
        return on_own_scale(
            self.smearing,
            surface,
            surface.widened(noise, doubt) if observed else None,
            noise,
            doubt,
        )
