"""Bases of Hermite products and B-splines, and priors over them."""
