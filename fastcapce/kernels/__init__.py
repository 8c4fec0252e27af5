"""Compiled kernels: arrays in, arrays out. This is the only package that imports Numba."""

from fastcapce.kernels._gram import gaussian_gram, polynomial_gram
from fastcapce.kernels._hermite import hermite, hermite_antiderivative
from fastcapce.kernels._sobolev import sobolev_matrix

__all__ = [
    "gaussian_gram",
    "hermite",
    "hermite_antiderivative",
    "polynomial_gram",
    "sobolev_matrix",
]
