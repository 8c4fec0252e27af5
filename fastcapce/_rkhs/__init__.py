"""Bases of polynomial and Gaussian kernels, and priors over them."""
