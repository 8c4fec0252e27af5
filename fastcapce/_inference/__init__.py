"""Covariances, intervals, the bootstrap and diagnostics, from sums."""
