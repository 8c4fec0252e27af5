"""From moments to coefficients. Nothing here reads a row."""
