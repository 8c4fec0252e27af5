"""Fixed effects, absorbed through sums by level."""
