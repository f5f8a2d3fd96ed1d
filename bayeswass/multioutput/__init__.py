"""Several outputs, as weighted sums of components that each have a Gaussian process."""
