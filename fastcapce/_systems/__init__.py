"""The small linear systems that the sums give, and what all solvers share."""
