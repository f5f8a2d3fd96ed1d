"""Transforms of the response, and the way back to its own scale."""
