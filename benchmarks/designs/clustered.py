"""Designs that the coverage experiments need beside the paper's."""

import numpy as np

from fastcapce.simulation import Draw


def clustered(n, rng):
    """Draw groups of ten rows that share parts of their instrument and of their errors."""
    groups = np.arange(n) // 10
    z, w, h, e = rng.normal(size=(4, n)) + rng.normal(size=(4, groups[-1] + 1))[:, groups]
    x = z + w / 2 + h / 2
    y = x**2 + x * w + h + e
    return Draw(
        outcome=y, treatment=x, instrument=z, covariates=w, clusters=groups, truth=2 * x + w
    )
