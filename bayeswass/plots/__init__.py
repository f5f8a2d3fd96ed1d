"""Plots. Each draws on the matplotlib axes ``ax``, or on new ones, and returns them.

A plot knows a fit as a `surrogates.protocol.Surrogate`. This folder may import `studies` and what
lies below it.
"""

from .designs import cdfs, pairing
from .fits import alpha, coverage, loo, profile, theta
from .studies import calibration, sobol

__all__ = [
    "alpha",
    "calibration",
    "cdfs",
    "coverage",
    "loo",
    "pairing",
    "profile",
    "sobol",
    "theta",
]
