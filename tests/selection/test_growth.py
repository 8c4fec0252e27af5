"""A fit grows where its residuals ask, nowhere else, and says so if that is not enough."""

import numpy as np
import pytest

from benchmarks.designs.hard import narrow_bump
from fastcapce import RKHSCAPCE, IdentificationWarning, ParametricCAPCE, SieveCAPCE
from tests.helpers import assert_close, every_capce, holds

flexible = pytest.mark.parametrize("cls", [SieveCAPCE, RKHSCAPCE])
CONFOUNDERS = {
    "m(w2, w5)": lambda w: np.sin(1.5 * (w[:, 1] + w[:, 4])),
    "m(w3, w6)": lambda w: 2 * np.maximum(w[:, 2], w[:, 5]),
    "m(w1, w2, w4)": lambda w: w[:, 0] * w[:, 1] * w[:, 3],
}


def confounded(function, seed=0, n=4000, d=6):
    """Return roles with an effect of one, and the estimate that knowing the confounder gives."""
    rng = np.random.default_rng(seed)
    w, (v, u, e) = rng.normal(size=(n, d)), rng.normal(size=(3, n))
    z = function(w) + v
    x = z + u / 2
    roles = {"outcome": x + 2 * function(w) + u + e, "treatment": x, "instrument": z}
    return {**roles, "covariates": w}, 1 + v @ (u + e) / (v @ x)


def average(model, roles):
    return model.marginal_ate(roles["treatment"], roles["covariates"])


@every_capce
@pytest.mark.parametrize("name", CONFOUNDERS)
def test_a_product_that_confounds_is_adjusted_for(cls, name):
    roles, oracle = confounded(CONFOUNDERS[name])
    model = cls().fit(**roles)
    assert name in model.settings_["refined"]
    assert average(model, roles) == pytest.approx(oracle, abs=0.03)


def test_one_pair_is_found_among_hundreds():
    roles, oracle = confounded(lambda w: w[:, 7] * np.tanh(w[:, 31]), d=40)
    model = ParametricCAPCE(["1"]).fit(**roles)
    assert model.settings_["refined"] == ("m(w8, w32)",)
    assert model.coef_ == pytest.approx(oracle, abs=0.03)


def test_a_product_too_faint_for_the_pilot_is_found_in_all_the_rows():
    roles, _ = confounded(lambda w: 0.015 * w[:, 0] * w[:, 4], n=400_000, d=5)
    assert "m(w1, w5)" in ParametricCAPCE(["1"]).fit(**roles).settings_["refined"]


@pytest.mark.parametrize("seed", range(3))
def test_the_outcomes_units_hide_no_covariate_that_changes_the_first_stage(seed):
    z, hidden, noise, *w = np.random.default_rng(seed).normal(size=(5, 20_000))
    x = z * (1 + np.sin(3 * w[0])) + hidden
    roles = {"treatment": x, "instrument": z, "covariates": np.transpose(w)}
    plain, large = (SieveCAPCE().fit(outcome=unit * (x + noise), **roles) for unit in (1, 1e7))
    assert_close(large.average_effect_.std_error, 1e7 * plain.average_effect_.std_error, 1e-6)


def test_a_product_of_categories_confounds_rows_that_are_alike_by_chance():
    rng = np.random.default_rng(0)
    w, u = rng.integers(0, 2, (8000, 3)), rng.integers(0, 2, 8000)
    odd = w[:, 0] ^ w[:, 2]
    z = 1 * (rng.random(8000) < 0.2 + 0.6 * odd)
    roles = {"outcome": z + 2 * u + 3 * odd, "treatment": z + u, "instrument": z}
    assert ParametricCAPCE(["1"]).fit(**roles, covariates=w).coef_ == pytest.approx(1, abs=0.06)


def test_two_samples_adjust_too():
    first, second = (confounded(CONFOUNDERS["m(w2, w5)"], seed)[0] for seed in (0, 1))
    table = {f"w{j + 1}": column for j, column in enumerate(second["covariates"].T)}
    table |= {"y": second["outcome"], "z": second["instrument"]}
    model = ParametricCAPCE(["1"]).fit(**first | {"outcome": "y"}, outcome_data=table)
    assert model.coef_ == pytest.approx(1, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["plain", "clustered", "weighted", "uneven", "rare"])
def test_noise_alone_seldom_makes_a_fit_grow(noise):
    grew = []
    for seed in range(40):
        rng, groups = np.random.default_rng(seed), np.arange(2000) % 60
        (z, u, e), w, more = rng.normal(size=(3, 2000)), rng.normal(size=(2000, 3)), {}
        if noise == "clustered":
            e, w[:, 0], more["clusters"] = e[groups] + u, w[groups, 0], groups
        if noise == "weighted":
            more["weights"] = rng.lognormal(w[:, 1] / 2)
        e = {"uneven": e * np.exp(w[:, 0]), "rare": 20 * (e > 1.8) * abs(u)}.get(noise, e)
        roles = {"outcome": z + 2 * u + e, "treatment": z + u, "instrument": z, "covariates": w}
        grew.append("refined" in ParametricCAPCE(["1"]).fit(**roles, **more).settings_)
    assert np.mean(grew) <= 0.15


def test_growth_is_the_same_for_repeated_rows_and_on_any_threads():
    roles, _ = confounded(CONFOUNDERS["m(w3, w6)"])
    counts = np.random.default_rng(1).integers(1, 4, 4000)
    weighted = ParametricCAPCE(n_threads=1).fit(**roles, weights=counts)
    repeated = {name: np.repeat(values, counts, axis=0) for name, values in roles.items()}
    assert_close(ParametricCAPCE().fit(**repeated).coef_, weighted.coef_, 1e-6)
    assert (ParametricCAPCE(n_threads=3).fit(**roles, weights=counts).coef_ == weighted.coef_).all()


@pytest.mark.slow
@flexible
def test_a_narrow_ridge_is_resolved(cls):
    rng = np.random.default_rng(0)
    w = np.c_[rng.uniform(-4, 4, 5000), rng.integers(0, 3, 5000)]
    z, u, e = rng.normal(size=(3, 5000))
    x, effect = z + u / 2, w[:, 1] / np.cosh(5 * (w[:, 0] - 1))
    model = cls().fit(outcome=x * effect + (u + e) / 10, treatment=x, instrument=z, covariates=w)
    assert "effect(w1, w2)" in model.settings_["refined"]
    assert np.mean((model.marginal_effect(x, w) - effect) ** 2) < effect.var() / 100


@pytest.mark.slow
def test_the_cap_on_growth_leaves_room_for_a_bump_at_each_of_five_heights():
    draw = narrow_bump(5000, np.random.default_rng(1))
    found = SieveCAPCE().fit(**draw.roles()).marginal_effect(draw.treatment, draw.covariates)
    assert np.mean((found - draw.truth) ** 2) < draw.truth.var() / 500


@flexible
def test_a_kink_is_followed_and_covered(cls):
    errors, held = [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        z, (u, e) = rng.uniform(-3, 3, 1500), rng.normal(size=(2, 1500))
        x = z + 0.6 * u
        model = cls().fit(outcome=abs(x + 1) + (u + e) / 2, treatment=x, instrument=z)
        errors.append(np.mean((model.marginal_effect(x) - np.sign(x + 1)) ** 2))
        held.append(holds(model.marginal_effect_interval(x), np.sign(x + 1)))
    assert np.mean(errors) < 0.07
    assert 0.88 < np.mean(held) < 0.99


def test_a_jump_in_the_outcome_is_found_where_it_is():
    rng = np.random.default_rng(0)
    z, (u, e) = rng.uniform(-3, 3, 4000), rng.normal(size=(2, 4000))
    x = z + 0.4 * u
    model = SieveCAPCE().fit(outcome=2 * (x > 1) + (u + e) / 4, treatment=x, instrument=z)
    assert "with breaks" in next(iter(model.settings_["models"]))
    assert model.effect(t0=[-2, 0.5, 1.5], t1=[0.5, 1.5, 2.5]) == pytest.approx([0, 2, 0], abs=0.15)


@flexible
def test_instruments_that_disagree_are_warned_of(cls):
    z1, z2, u, e = np.random.default_rng(0).normal(size=(4, 3000))
    x, z = z1 + z2 + u, np.c_[z1, z2]
    assert not cls().fit(outcome=x + u + e, treatment=x, instrument=z).diagnostics_.warnings
    with pytest.warns(IdentificationWarning, match="over-identification.*by another path"):
        cls().fit(outcome=x + z1 / 3 + u + e, treatment=x, instrument=z)


def test_confounding_too_sharp_for_the_rows_is_warned_of():
    roles, _ = confounded(lambda w: 2 * np.sin(3 * w[:, 0]) * np.sin(3 * w[:, 1]), n=250, d=2)
    with pytest.warns(IdentificationWarning, match=r"sharp function of \(w1, w2\) predicts both"):
        ParametricCAPCE(["1"]).fit(**roles)
