"""Putting fits to use: comparison, calibration, sensitivity and the next runs."""
