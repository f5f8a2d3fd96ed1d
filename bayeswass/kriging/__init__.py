"""The compiled algebra: kernels, factorisations, and the log density with its gradient.

It works on arrays alone, and may import `support`.
"""
