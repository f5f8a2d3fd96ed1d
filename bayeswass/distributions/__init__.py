"""Distributions as quantile polylines, and the exact distances between them.

It may import `support`.
"""
