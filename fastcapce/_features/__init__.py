"""The algebra of features: products of functions of single columns."""
