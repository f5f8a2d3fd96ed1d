"""Putting fits to use: comparison, calibration, sensitivity and the next runs.

A study knows a fit as a `surrogates.protocol.Predictor`. This folder may import `emulators` and
what lies below it.
"""
