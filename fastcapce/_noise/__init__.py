"""How errors depend on each other: weights, clusters and the two-sample split."""
