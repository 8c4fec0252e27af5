"""The estimator classes: each holds parameters, chooses a basis and calls a solver."""
