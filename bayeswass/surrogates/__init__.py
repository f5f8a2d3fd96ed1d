"""What studies, plots and files know of a fit: a protocol, and the tools that it hands out.

It may import `gp` and what lies below it.
"""
