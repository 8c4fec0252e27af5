"""Designs of one covariate and any noise, on which a sum by bins could go wrong."""

import numpy as np

SHAPES = ("linear", "wavy", "skewed", "no covariate")


def noisy_roles(shape, n, noise, rng):
    """Return roles whose outcome has so much `noise`, beside a signal of about one."""
    z, w, hidden, own = rng.normal(size=(4, n))
    if shape == "skewed":  # Half of the rows share one value of w.
        z, w = np.exp(z / 2), np.maximum(np.exp(w) - 1, 0)
    z = z + w / 2 if shape == "wavy" else z
    w = 0 * w if shape == "no covariate" else w
    x, bend = z + np.tanh(w) / 2 + hidden, np.log1p(abs(w)) if shape == "skewed" else np.sin(2 * w)
    y = x * (1 + w / 2) + w if shape == "linear" else np.sin(x) + x * bend + bend
    roles = {"outcome": y + noise * (hidden + own), "treatment": x, "instrument": z}
    return roles | {"covariates": w if w.any() else None}
