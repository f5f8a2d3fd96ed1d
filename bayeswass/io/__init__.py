"""Files of runs, saved fits, and tables that hold distributions in other shapes."""

from .columns import from_bins, from_cdf, from_quantiles, from_samples

__all__ = ["from_bins", "from_cdf", "from_quantiles", "from_samples"]
