"""The two equations, solved from sums over rows with NumPy and SciPy."""
