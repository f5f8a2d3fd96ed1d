"""Modes, NUTS and diagnostics for any log density, and the bridge to PyMC and ArviZ.

It knows nothing of Gaussian processes, and may import `support`.
"""
