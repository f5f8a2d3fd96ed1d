"""Simulators to try the library on."""

from .functions import function_i, function_ii, function_iii

__all__ = ["function_i", "function_ii", "function_iii"]
