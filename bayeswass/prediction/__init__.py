"""What studies, plots and files know of a fit: its predictive distributions and sample paths."""
