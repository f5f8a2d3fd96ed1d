"""Distributions on the line, their distances, tables of runs and input spaces."""
