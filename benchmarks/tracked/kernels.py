"""The public kernels."""

from functools import partial

import numpy as np

from fastcapce import kernels

from .common import FULL, Timed


class Kernels(Timed):
    param_names = ["kernel"]
    params = [
        [
            "hermite",
            "hermite_antiderivative",
            "polynomial_gram",
            "gaussian_gram",
            "monte-carlo",
            "quadrature",
        ]
    ]

    def prepare(self, name):
        rng = np.random.default_rng(0)
        x, points = rng.normal(size=10**6), rng.normal(size=(5000 if FULL else 2000, 2))
        if name.startswith("hermite"):
            return partial(getattr(kernels, name), x, 8)
        if name == "polynomial_gram":
            return partial(kernels.polynomial_gram, points, points, degree=3, offset=1)
        if name == "gaussian_gram":
            return partial(kernels.gaussian_gram, points, points, bandwidth=1)
        box = [(-4, 4), (-2, 2), (-2, 2)]
        return partial(
            kernels.sobolev_matrix, (3, 2, 2), box, method=name, draws=10**6 if FULL else 10**5
        )
