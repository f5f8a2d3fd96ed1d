"""Putting fits to use: comparison, history matching, sensitivity and the next runs.

A study knows a fit as a `prediction.protocols.Predictor`.
"""
