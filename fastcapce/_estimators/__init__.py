"""Thin classes that hold parameters, choose a basis and call a solver."""
