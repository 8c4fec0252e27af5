"""The functions that a model is built from. Each basis gives both Φ and its derivative φ."""
