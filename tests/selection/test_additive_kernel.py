"""The default kernel, which is a sum over the columns."""

import numpy as np

from fastcapce import RKHSCAPCE, SieveCAPCE
from tests.helpers import holds


def test_each_column_gets_its_own_scale():
    rng = np.random.default_rng(0)
    w, (z, u, e) = rng.normal(size=(10_000, 9)), rng.normal(size=(3, 10_000))
    x, effect = z + u, np.sin(3 * w[:, 2]) + np.tanh(w[:, 6] / 2)
    model = RKHSCAPCE().fit(outcome=x * effect + u + e, treatment=x, instrument=z, covariates=w)
    assert next(iter(model.settings_["models"])).startswith("additive gaussian")
    assert np.mean((model.marginal_effect(x, w) - effect) ** 2) < effect.var() / 20
    assert holds(model.marginal_effect_interval(x, w), effect) > 0.88


def test_intervals_are_about_as_wide_as_the_sieves():
    ratios = []
    for seed in range(20):
        z, u, e = np.random.default_rng(seed).standard_t(5, (3, 1000))
        x = z / 2 + u
        roles = {"outcome": x / 10 + u / 3 + e, "treatment": x, "instrument": z}
        kernel, sieve = (
            np.subtract(*cls().fit(**roles).marginal_effect_interval([-1, 0, 1]))
            for cls in (RKHSCAPCE, SieveCAPCE)
        )
        ratios.append(kernel / sieve)
    assert np.max(ratios) < 3
