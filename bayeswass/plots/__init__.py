"""Plots. Each draws on the matplotlib axes ``ax``, or on new ones, and returns them.

A plot knows a fit as a `prediction.protocols.Predictor`. This folder may import `calibration` and
what lies below it.
"""

from .decisions import influence, propagation
from .designs import cdfs, clouds, pairing
from .fits import alpha, coverage, loo, predicted, theta
from .predictions import curves, profile
from .studies import calibration, check, region, sobol

__all__ = [
    "alpha",
    "calibration",
    "cdfs",
    "check",
    "clouds",
    "coverage",
    "curves",
    "influence",
    "loo",
    "pairing",
    "predicted",
    "profile",
    "propagation",
    "region",
    "sobol",
    "theta",
]
