"""Running a simulator over a design, with checkpoints.

It may import `inputs`, `distributions` and `support`.
"""
