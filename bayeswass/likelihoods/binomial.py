"""Yes or no, shares, and totals out of a known number: the variance is ``m (1 - m)``."""

from __future__ import annotations

import numpy as np
from scipy.special import betainc, betaincinv, entr, log_expit

from ..transforms.inverse_links import Logistic


class Binomial:
    """See `family.Family`. Its standard distribution is a beta, and its dispersion at most one."""

    name = "binomial"
    most_dispersion = 1.0

    def __init__(self, total: float, step: float) -> None:
        self._total, self.inverse_link = total, Logistic(total)
        self.least_dispersion = step / total

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (self._total - mean)

    def log_quasi_likelihood(self, y: np.ndarray, f: np.ndarray) -> np.ndarray:
        share = (y / self._total).clip(0, 1)
        return share * log_expit(f) + (1 - share) * log_expit(-f) + entr(share) + entr(1 - share)

    def partial_means(
        self, mean: np.ndarray, variance: np.ndarray, levels: np.ndarray
    ) -> np.ndarray:
        share = mean / self._total
        concentration = np.clip(self.variance(mean) / variance - 1, 1e-2, 1e9)
        a, b = share * concentration, (1 - share) * concentration
        low = share * betainc(a + 1, b, betaincinv(a, b, levels))
        high = levels - (1 - share) * (1 - betainc(b + 1, a, betaincinv(b, a, 1 - levels)))
        return self._total * np.where(levels < 1 - share, low, high)  # Each is exact at its end.
