"""The model of `gp` in PyMC and PyTensor: the kernel, the whole model, and a fit's prediction.

Import it inside functions, since PyMC is slow to load.
"""
