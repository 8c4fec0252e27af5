"""Intervals where a few units weigh much: against R, against the formula, and by coverage."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

from fastcapce import DataWarning, IdentificationWarning, ParametricCAPCE
from tests.helpers import (
    assert_close,
    base_data,
    every_capce,
    fit,
    fit_and_listen,
    holds,
    real_data,
    two_stage,
)

MROZ = "lwage", "educ", ["fatheduc", "motheduc"], ["exper", "expersq"]
CARD = "lwage", "educ", ["nearc4"], ["exper", "expersq", "black"]


@pytest.mark.filterwarnings("ignore::fastcapce.CAPCEWarning")
@pytest.mark.parametrize(
    ("name", "model", "clusters", "bounds"),
    [
        ("mroz", MROZ, None, (-0.004630, 0.127423)),
        ("mroz", MROZ, "age", (-0.011906, 0.134699)),
        ("card", CARD, "age", (0.221123, 0.289865)),
        ("card", CARD, "region", (0.161870, 0.349118)),
        ("openness", ("inf", "open", "lland", "lpcinc"), None, (-0.650760, -0.024215)),
        ("airfare", ("lpassen", "lfare", "concen", ["ldist", "ldistsq"]), "id", (-2.7929, -0.8705)),
    ],
)
def test_intervals_agree_with_clubsandwich(name, model, clusters, bounds):
    """The bounds are from clubSandwich 0.5.8: `conf_int(ivreg(...), vcov = "CR2", cluster)`."""
    roles = dict(zip(["outcome", "treatment", "instrument", "controls"], model, strict=True))
    data = real_data(name, roles["outcome"])
    if clusters == "region":
        data = data.assign(region=data.filter(like="reg66").idxmax(axis=1))
    term = two_stage().fit(data, **roles, clusters=clusters).tidy().iloc[0]
    np.testing.assert_allclose([term.conf_low, term.conf_high], bounds, atol=np.ptp(bounds) / 200)


def clustered(seed, sizes, *, strength=1.0):
    """Return data whose instrument and noise are partly shared in clusters. The effect is 1."""
    rng, codes = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    (b, shock), (v, u, e) = (
        rng.normal(size=(2, len(sizes)))[:, codes],
        rng.normal(size=(3, len(codes))),
    )
    z = b + v / 2
    x = strength * z + u + shock / 3
    return {"y": x + u + e + shock, "x": x, "z": z, "c": codes}


@pytest.mark.quick
def test_the_correction_is_cr2_and_the_covariance_stays_cr0():
    d = clustered(0, [12, 30, 9, 14, 16, 22, 11, 18, 17, 25])
    for name in "zxy":  # Then every cluster is influential, and is corrected on its own.
        d[name] += 6 * (-1) ** d["c"]
    z, x = (np.vander(d[name], 2) for name in "zx")
    fitted = z @ np.linalg.lstsq(z, x)[0]
    gain = np.linalg.pinv(fitted)
    residuals, plain, corrected, shares = d["y"] - x @ gain @ d["y"], [], [], []
    for own in np.arange(10)[:, None] == d["c"]:
        values, vectors = np.linalg.eigh(np.eye(own.sum()) - fitted[own] @ gain[:, own])
        plain.append(gain[0, own] @ residuals[own])
        corrected.append(gain[0, own] @ (vectors / values**0.5) @ vectors.T @ residuals[own])
        shares.append(gain[0, own] @ gain[0, own])
    df = np.sum(shares) ** 2 / np.sum(np.square(shares)) - 1
    model = two_stage()
    fit_and_listen(model, d, clusters="c")
    term = model.tidy().iloc[0]
    assert_close(term.std_error, np.linalg.norm(plain))
    half = stats.t.ppf(0.975, df) * np.linalg.norm(corrected)
    assert_close(term.conf_high - term.estimate, half, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["analytic", "bootstrap"])
def test_a_few_unequal_clusters_cover(inference):
    held = []
    for seed in range(300):
        model = two_stage().set_params(inference=inference, n_bootstrap=100)
        fit_and_listen(model, clustered(seed, np.arange(2, 14) ** 2), clusters="c")
        held.append(holds(model.marginal_effect_interval(0), 1))
    assert 0.9 <= np.mean(held) <= 0.99


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize(("count", "least"), [(200, 0.93), (15, 0.9)])
def test_the_anderson_rubin_set_covers_with_clusters_and_a_weak_instrument(count, least):
    held, sizes = [], np.linspace(300, 3000, count).astype(int) // count
    for seed in range(1000):
        fit_and_listen(model := two_stage(), clustered(seed, sizes, strength=0.1), clusters="c")
        held.append(any(low <= 1 <= high for low, high in model.diagnostics_.anderson_rubin))
    assert least <= np.mean(held) <= 0.98


@pytest.mark.slow
def test_many_small_strata_cover():
    held, strata = [], pd.Categorical(np.arange(300) // 3)
    for seed in range(600):
        z, u, e = np.random.default_rng(seed).normal(size=(3, 300))
        d = {"y": z + 2 * u + e, "x": z + u, "z": z, "stratum": pd.Series(strata)}
        model = fit(two_stage(), d, covariates=None, controls="stratum")
        held.append(holds(model.marginal_effect_interval(0), 1))
    assert 0.93 <= np.mean(held) <= 0.97


@every_capce
@pytest.mark.parametrize("inference", ["analytic", "bootstrap"])
def test_an_instrument_that_is_on_in_one_cluster_gives_no_interval(cls, inference):
    d = clustered(0, [40] * 50, strength=0)
    d["z"] = 1.0 * (d["c"] == 7)
    d["x"], d["y"] = d["x"] + 3 * d["z"], d["y"] + 3 * d["z"]
    heard = fit_and_listen(model := cls(inference=inference, n_bootstrap=50), d, clusters="c")
    assert any("one cluster alone" in str(warning) for warning in heard)
    assert np.isinf(model.marginal_effect_interval([0, 2])).all()
    assert np.isinf(model.marginal_ate_interval(d["x"])).all()
    assert np.isfinite(model.marginal_effect([0, 2])).all()


def test_only_the_terms_that_rest_on_one_cluster_lose_their_tests():
    d = clustered(0, [60] * 30)
    d["capital"] = 1.0 * (d["c"] == 0)
    model = two_stage(["1", "capital"])
    [warning] = fit_and_listen(model, d, covariates="capital", clusters="c")
    assert isinstance(warning, IdentificationWarning)
    assert "one cluster alone stands behind term 'capital'," in str(warning)
    table = model.tidy()
    assert table["p_value"].isna().tolist() == np.isinf(table["conf_low"]).tolist() == [False, True]
    assert model.diagnostics_.constant_in_covariates is None
    assert "rests on one row or cluster" in model.summary()


def test_a_couple_of_rows_that_hold_the_instrument_are_warned_of():
    d = base_data(1000)
    d["z"][:2] = 200, -180
    d["x"][:2] += d["z"][:2]
    heard = fit_and_listen(two_stage(), d)
    assert any("a couple of rows hold most" in str(warning) for warning in heard)


def test_very_few_clusters_are_warned_of():
    heard = fit_and_listen(ParametricCAPCE(["1"]), clustered(0, [100] * 6), clusters="c")
    assert any(isinstance(w, DataWarning) and "only 6 clusters" in str(w) for w in heard)


def test_a_time_series_covers_in_blocks_as_the_manual_advises():
    held = []
    for seed in range(150):
        z, u, e = lfilter([0.6], [1, -0.8], np.random.default_rng(seed).normal(size=(3, 2000)))
        roles = {"outcome": z + 2 * u + e, "treatment": z + u, "instrument": z}
        fits = (two_stage().fit(**roles, clusters=own) for own in (None, np.arange(2000) // 40))
        held.append([holds(model.average_effect_[2:], 1) for model in fits])
    as_independent, in_blocks = np.mean(held, axis=0)
    assert as_independent < 0.75 < 0.9 <= in_blocks <= 0.98
