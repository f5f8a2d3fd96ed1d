"""The Gaussian process: kernels, trend, kriging algebra, priors, the PyMC model and the fits."""
