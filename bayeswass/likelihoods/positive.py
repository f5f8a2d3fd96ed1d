"""Counts, waits and amounts: the variance is a power of the mean, as in Tweedie's family."""

from __future__ import annotations

import numpy as np
from scipy.special import boxcox, gammainc, gammaincinv

from ..gp.replicates import RunMeans
from ..transforms.inverse_links import SoftPower

_LEAST_RUNS = 5  # With replicates that scatter, for the power to be estimated.
_MOST_POWER_WITH_ZEROS = 1.8  # At two, a zero is impossible.


class Positive:
    """See `family.Family`. Its standard distribution is a gamma, with an atom for any zeros."""

    name = "positive"
    most_dispersion = np.inf

    def __init__(self, y: np.ndarray, runs: RunMeans, step: float, link: str) -> None:
        self._unit = float(runs.y.mean()) or 1.0
        self.inverse_link = SoftPower(link, self._unit)
        self._has_atom = y.min() == 0 and not step
        self.power = _estimated_power(runs) or (1.0 if step else 1.5 if self._has_atom else 2.0)
        if y.min() == 0:
            self.power = min(self.power, _MOST_POWER_WITH_ZEROS)
        self.least_dispersion = step / self._unit

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return self._unit**2 * (mean / self._unit) ** self.power

    def log_quasi_likelihood(self, y: np.ndarray, f: np.ndarray) -> np.ndarray:
        y, mean = y / self._unit, self._mean(f) / self._unit
        ratio = mean / np.where(y > 0, y, 1)
        inside = y ** (2 - self.power) * (
            boxcox(ratio, 1 - self.power) - boxcox(ratio, 2 - self.power)
        )
        return np.where(y > 0, inside, -(mean ** (2 - self.power)) / max(2 - self.power, 1e-9))

    def partial_means(
        self, mean: np.ndarray, variance: np.ndarray, levels: np.ndarray
    ) -> np.ndarray:
        relative, positive_share = variance / mean**2, np.ones(mean.shape)
        if self._has_atom:  # That of the compound Poisson distribution.
            positive_share = -np.expm1(-1 / (relative * (2 - self.power)))
        shape = 1 / np.maximum((1 + relative) * positive_share - 1, 1e-10)
        above_zero = (1 - (1 - levels) / positive_share).clip(0)
        return mean * gammainc(shape + 1, gammaincinv(shape, above_zero))

    def _mean(self, f: np.ndarray) -> np.ndarray:
        return self.inverse_link(f).clip(1e-60 * self._unit, 1e60 * self._unit)


def _estimated_power(runs: RunMeans) -> float | None:
    """The slope of the replicates' log variances on their log means."""
    scatters = (runs.ss > 0) & (runs.y > 0)
    if scatters.sum() < _LEAST_RUNS or np.ptp(np.log(runs.y[scatters])) < 0.1:
        return None
    mean, df, ss = runs.y[scatters], runs.df[scatters], runs.ss[scatters]
    return float(np.clip(np.polyfit(np.log(mean), np.log(ss / df), 1, w=np.sqrt(df))[0], 1, 2))
