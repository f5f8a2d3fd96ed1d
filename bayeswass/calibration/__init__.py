"""Inferring a simulator's unknown inputs from field observations."""
