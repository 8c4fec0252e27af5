"""The designs of Kremer et al. (ICML 2023), with the least errors that they publish."""

import numpy as np

from fastcapce.simulation import Draw

# Each outcome's mean, and the best published mean squared error of it at 1,000 rows.
KREMER = {
    "abs": (np.abs, 0.032),
    "linear": (np.positive, 0.043),
    "sin": (np.sin, 0.062),
    "step": (lambda x: 1.0 * (x >= 0), 0.035),
}


def _rows(n, rng):
    z, (u, of_x, of_y) = rng.uniform(-3, 3, (n, 2)), rng.normal(size=(3, n))
    return z, z[:, 0] + u + 0.1 * of_x, u + 0.1 * of_y


def kremer(n, rng, name):
    (mean, _), (z, x, noise) = KREMER[name], _rows(n, rng)
    fresh = {"fresh": _rows(5000, rng)[1]}
    return Draw(outcome=mean(x) + noise, treatment=x, instrument=z, parameters=fresh)


def level_error(model, draw):
    """Return a model's error in the mean outcome, whose level the residuals' mean sets."""
    (mean, _), fresh = KREMER[draw.parameters["name"]], draw.parameters["fresh"]
    level = np.mean(draw.outcome - model.effect(t0=0, t1=draw.treatment))
    return np.mean((level + model.effect(t0=0, t1=fresh) - mean(fresh)) ** 2)
