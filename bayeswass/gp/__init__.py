"""The latent Gaussian process: its trend, priors and data, and fitting it.

`latent` holds what is given, `log_density` is what an optimiser or a sampler sees, and
`conditional` is the process given the runs. `plugin` and `posterior` are the two kinds of fit.
"""
