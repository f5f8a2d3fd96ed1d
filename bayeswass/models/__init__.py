"""What users make and hold: the models, their fits, `emulate` and `load`."""
