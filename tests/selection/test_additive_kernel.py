"""The default kernel, which is a sum over the columns."""

import numpy as np
import pytest

from fastcapce import RKHSCAPCE, SieveCAPCE
from tests.helpers import holds, width_in_errors


def test_each_column_gets_its_own_scale():
    rng = np.random.default_rng(0)
    w, (z, u, e) = rng.normal(size=(10_000, 9)), rng.normal(size=(3, 10_000))
    x, effect = z + u, np.sin(3 * w[:, 2]) + np.tanh(w[:, 6] / 2)
    model = RKHSCAPCE().fit(outcome=x * effect + u + e, treatment=x, instrument=z, covariates=w)
    assert next(iter(model.settings_["models"])).startswith("additive gaussian")
    assert np.mean((model.marginal_effect(x, w) - effect) ** 2) < effect.var() / 20
    assert holds(model.marginal_effect_interval(x, w), effect) > 0.88
    assert width_in_errors(model, (x, w), effect) < 6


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


@pytest.mark.filterwarnings("ignore::fastcapce.IdentificationWarning")
def test_a_binary_instrument_by_cluster_leaves_the_kernel_about_as_sure_as_the_sieve():
    found = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        site, (u, e) = rng.integers(40, size=2000), rng.normal(size=(2, 2000))
        z, shock = (np.arange(40) % 2)[site], rng.normal(size=40)[site] / 2
        roles = {"outcome": z + 2 * u + e + shock, "treatment": z + u, "instrument": z}
        for cls in (RKHSCAPCE, SieveCAPCE):
            model, x = cls().fit(**roles, clusters=site), z + u
            widths = np.ptp(model.marginal_effect_interval(x), axis=0)
            found.append([np.mean((model.marginal_effect(x) - 1) ** 2), widths.mean()])
    assert np.mean(found[::2], axis=0) == pytest.approx(np.mean(found[1::2], axis=0), rel=0.1)
