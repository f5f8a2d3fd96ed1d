"""Simulators to try the library on.

It may import `spaces` and what lies below it.
"""

from .functions import function_i, function_ii, function_iii
from .metro import MetroLine

__all__ = ["MetroLine", "function_i", "function_ii", "function_iii"]
