"""From rows to sums: passes, weights, clusters, fixed effects, and the moments that they give."""
