"""Where inputs may lie: the parts of a space, random runs from it, and the means to search it.

It may import `inputs` and what lies below it.
"""
