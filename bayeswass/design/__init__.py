"""Space-filling designs over numbers and distributions.

It may import `spaces` and what lies below it.
"""

from .mixed import extend, lh_type
from .scores import criteria
from .shapes import distributions

__all__ = ["criteria", "distributions", "extend", "lh_type"]
