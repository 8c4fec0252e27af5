"""Two-stage ridge solvers: the marginal equation, and the baselines."""
