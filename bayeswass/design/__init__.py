"""Space-filling designs over numbers and distributions."""

from .mixed import extend, lh_type
from .scores import criteria
from .shapes import distributions

__all__ = ["criteria", "distributions", "extend", "lh_type"]
