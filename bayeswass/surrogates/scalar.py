"""The surrogate of one fitted process."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from ..gp.doubts import warn_if_coded, warn_if_noisy
from ..gp.observations import MOST_RUNS
from ..gp.process import Estimate, square_root
from ..inputs.runs import Runs
from ..support.threads import LARGE, blas_threads, blocks
from .ensemble import Ensemble
from .protocol import Predictive

_CHUNK_ENTRIES = 4_200_000


class ScalarSurrogate:
    """See `protocol.Surrogate`."""

    def __init__(self, estimate: Estimate) -> None:
        self.estimate, self.process = estimate, estimate.process
        self.problem = self.process.problem
        self.geometry = self.problem.geometry

    def predictives(self, runs: Runs, *, observed: bool) -> Iterator[tuple[slice, Predictive]]:
        process, geometry = self.process, self.geometry
        far = np.zeros((len(geometry.inputs), len(runs)), dtype=bool)
        size = _CHUNK_ENTRIES // max(len(process), process.n * geometry.size)
        for rows in blocks(len(runs), int(np.clip(size, 64, 2048))):
            new = process.new(runs.take(rows))
            far[:, rows] = geometry.far(new.squared)
            yield rows, self.estimate.predictive(new, observed=observed)
        geometry.warn_if_far(runs, far)

    def left_out(self) -> tuple[Predictive, np.ndarray]:
        return self.estimate.left_out, self.problem.y

    def draw(self, runs: Runs, n: int, rng: np.random.Generator, *, observed: bool) -> np.ndarray:
        """Joint draws: shape (n, runs)."""
        if not 0 < len(runs) <= MOST_RUNS:
            raise ValueError(f"Joint draws take from 1 to {MOST_RUNS:,} runs, not {len(runs):,}.")
        process, out = self.process, np.empty((n, len(runs)))
        new, among = process.new(runs), self.geometry.between(runs, runs)
        self.geometry.warn_if_far(runs, self.geometry.far(new.squared))
        which, scale = self.estimate.pick(n, rng)
        with blas_threads(1 if len(runs) + process.n <= LARGE else None):
            for s in np.unique(which):
                mean, covariance = process.joint(s, new, among)
                root, rows = square_root(covariance), which == s
                normal = rng.standard_normal((rows.sum(), len(root)))
                out[rows] = mean + scale[rows, None] * (normal @ root)
        if observed:
            noise = np.sqrt(process.noise_variance()[which])
            noise *= scale if self.problem.estimated else 1
            out += noise[:, None] * rng.standard_normal(out.shape)
        return out

    def ensemble(self, most: int = 32) -> Ensemble:
        return Ensemble(self.estimate, most)

    def theta(self) -> pd.DataFrame:
        return pd.DataFrame(self.process.hyper.theta, columns=self.geometry.labels, copy=True)

    def alphas(self) -> dict[Hashable, tuple[np.ndarray, np.ndarray]]:
        regressors, curves = self.problem.regressors, {}
        for name, basis in regressors.bases.items():
            own, skipped = regressors.slices[name], len(regressors.beta)
            gamma = self.estimate.gamma_draws()[:, own.start - skipped : own.stop - skipped]
            t = self.geometry.inputs[name].grid(200)
            curves[name] = t, gamma @ basis(t).T
        return curves

    def check(self) -> None:
        if not warn_if_coded(self.problem.rows):
            self.estimate.check()
            warn_if_noisy(self.process)
