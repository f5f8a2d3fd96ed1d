"""The continuous ranked probability score, ``E|X - y| - E|X - X'| / 2``. Lower is better."""

import numpy as np
from scipy.special import erf

from ..gp.predictive import Predictive

_LEVELS = (np.arange(128) + 0.5) / 128


def crps(predictive: Predictive, y: np.ndarray) -> np.ndarray:
    """Twice the mean pinball loss of its quantiles."""
    gaps = predictive.quantiles(_LEVELS) - y
    return 2 * np.mean(gaps * ((gaps > 0) - _LEVELS[:, None]), axis=0)


def mixture_crps(centres: np.ndarray, sds: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each run, of equally likely normals with these centres (any, runs) and one sd."""
    to_y = _mean_distance(centres - y, sds).mean(axis=0)
    return to_y - _mean_distance(centres - centres[:, None], np.sqrt(2) * sds).mean(axis=(0, 1)) / 2


def _mean_distance(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Of a normal variable from zero."""
    z = np.abs(mean) / np.maximum(np.sqrt(2) * sd, np.abs(mean) / 30 + 1e-300)
    return np.abs(mean) * erf(z) + sd * np.sqrt(2 / np.pi) * np.exp(-(z**2))
