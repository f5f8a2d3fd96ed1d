"""A model as arrays and settings, and back. docs/saved-fits.md describes the format."""
