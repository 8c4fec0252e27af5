"""The weak-instrument warning follows the real noise of the first stage."""

import numpy as np
import pytest

from fastcapce import WeakInstrumentWarning
from tests.helpers import CAPCE, base_data, every_capce, fit_and_listen, two_stage


def called_weak(model, data, **roles):
    return any(isinstance(w, WeakInstrumentWarning) for w in fit_and_listen(model, data, **roles))


@every_capce
def test_noise_under_lognormal_weights_is_weak(cls):
    verdicts = []
    for seed in range(40):
        z, v = np.random.default_rng([1, seed]).normal(size=(2, 1000))
        verdicts.append(
            called_weak(cls(), base_data(1000, seed), instrument=z, weights=np.exp(2 * v))
        )
    assert np.mean(verdicts) >= 0.95


@every_capce
def test_noise_that_clusters_share_is_weak(cls):
    verdicts, codes = [], np.arange(2000) % 40
    for seed in range(40):
        z, shock = np.random.default_rng([1, seed]).normal(size=(2, 40))[:, codes]
        d = base_data(2000, seed)
        verdicts.append(
            called_weak(cls(), d, treatment=d["x"] + shock, instrument=z, clusters=codes)
        )
    assert np.mean(verdicts) >= 0.95


def test_an_instrument_that_moves_only_the_spread_is_weak_and_its_set_covers():
    verdicts, held = [], []
    for seed in range(200):
        v, u, e = np.random.default_rng(seed).normal(size=(3, 2000))
        z = np.exp(v)
        d = {"y": z * (2 * u + e / 2), "x": z * u, "z": z}
        verdicts.append(called_weak(model := two_stage(), d))
        held.append(any(low <= 1 <= high for low, high in model.diagnostics_.anderson_rubin))
        if seed < 10:
            verdicts += [called_weak(cls(), d) for cls in CAPCE]
    assert np.mean(verdicts) >= 0.97
    assert 0.92 <= np.mean(held) <= 0.99


def many_strong(seed):
    rng = np.random.default_rng(seed)
    z, (u, e) = rng.normal(size=(1000, 12)), rng.normal(size=(2, 1000))
    x = z.sum(axis=1) / 2 + u
    return {"outcome": x + u + e, "treatment": x, "instrument": z, "clusters": np.arange(1000) % 10}


@every_capce
def test_strong_instruments_that_outnumber_the_clusters_are_not_weak(cls):
    assert not any(called_weak(cls(), {}, **many_strong(seed)) for seed in range(10))


def test_statistics_with_a_singular_covariance_are_none_with_a_reason():
    model = two_stage().fit(**many_strong(0))
    report, reason = model.diagnostics_, "singular, with 10 clusters for 12 instruments"
    names = {"kleibergen_paap_f", "overidentification", "anderson_rubin"}
    assert all(getattr(report, name) is None for name in names)
    assert {name for name, why in report.undefined if reason in why} == names
    assert " ".join(model.summary().split()).count(reason) == 2


@pytest.mark.parametrize("seed", range(8))
def test_the_estimators_agree_near_the_threshold(seed):
    rng = np.random.default_rng(seed)
    z, (w, u, e) = 1.0 * (rng.random(2500) < 0.1), rng.normal(size=(3, 2500))
    x = 0.2 * z + u
    d, signal = {"y": x + (u + e) * np.exp(w / 2), "x": x, "z": z, "w": w}, z - z.mean()
    robust_f = (signal @ x) ** 2 / (signal**2 @ (x - np.polyval(np.polyfit(z, x, 1), z)) ** 2)
    verdicts = {called_weak(cls(), d, covariates="w") for cls in CAPCE}
    assert verdicts == {robust_f < 10} or 8 < robust_f < 13
