"""Space-filling designs over numbers and distributions.

It may import `spaces` and what lies below it.
"""

from .distribution_designs import distributions
from .mixed_designs import extend, lh_type
from .scoring import criteria

__all__ = ["criteria", "distributions", "extend", "lh_type"]
