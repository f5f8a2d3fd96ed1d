"""A model of one response before it is fitted: its rows, transform, noise and latent process."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..gp.latent import Options, Problem
from ..gp.observations import Grouping, Rows, counted
from ..transforms.response import Link
from .varying_noise import VaryingNoise, learn_noise


@dataclass(frozen=True, eq=False)
class Setup:
    rows: Rows  # In the user's units.
    link: Link | None
    noise: VaryingNoise | None
    problem: Problem  # On the latent scale.

    def log_jacobians(self) -> np.ndarray:
        """For each run, what turns a log density on the latent scale into one of its rows."""
        source = self.problem.source
        rows = counted(self.rows, source)
        slopes = self.link.log_slope(self.rows.y[rows]) if self.link else np.zeros(len(rows))
        return np.bincount(source[rows], slopes)


def set_up(
    rows: Rows, options: Options, link: Link | None, grouping: Grouping | None = None
) -> Setup:
    problem = Problem(link.apply(rows) if link else rows, options, grouping)
    if not rows.varying:
        return Setup(rows, link, None, problem)
    noise = learn_noise(problem)
    return Setup(rows, link, noise, noise.apply(problem))
