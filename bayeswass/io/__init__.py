"""Files of runs and of spaces, and tables that hold distributions in other shapes.

It may import `spaces` and what lies below it.
"""

from .columns import from_bins, from_cdf, from_quantiles, from_samples
from .runs import read_runs, write_runs

__all__ = ["from_bins", "from_cdf", "from_quantiles", "from_samples", "read_runs", "write_runs"]
