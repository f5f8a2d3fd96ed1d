"""What users make and hold: models and their fits.

It may import `symbolic` and what lies below it.
"""
