"""One Gaussian process: its trend, priors and checked data, and fitting it.

`problem` holds what is given, `target` is what an optimiser or sampler sees, and `process` is the
result. This folder may import `inputs`, `kriging`, `inference` and what lies below them.
"""
