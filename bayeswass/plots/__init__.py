"""Plots. Each draws on the matplotlib axes ``ax``, or on new ones, and returns them.

A plot knows a fit as a `prediction.protocols.Predictor`. This folder may import `calibration` and
what lies below it.
"""

from .designs import cdfs, clouds, pairing
from .fits import alpha, coverage, loo, predicted, theta
from .predictions import curves, profile
from .studies import calibration, region, sobol

__all__ = [
    "alpha",
    "calibration",
    "cdfs",
    "clouds",
    "coverage",
    "curves",
    "loo",
    "pairing",
    "predicted",
    "profile",
    "region",
    "sobol",
    "theta",
]
