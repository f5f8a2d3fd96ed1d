"""The model of `gp` in PyMC and PyTensor: the kernel, the whole model, and a fit's prediction.

It may import `surrogates` and what lies below it. Import it inside functions, since PyMC is slow
to load.
"""
