"""The solver of the conditional equation."""
