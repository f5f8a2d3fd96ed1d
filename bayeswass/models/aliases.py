"""Names for the arguments that take fits."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from .fit import Fit
from .multi_output_fit import MultiOutputFit

AnyFit: TypeAlias = Fit | MultiOutputFit
Fits: TypeAlias = AnyFit | Sequence[AnyFit] | Mapping[Any, AnyFit]  # The keys are labels.
