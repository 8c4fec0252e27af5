"""Groups' effects, against two-stage least squares within each group, and known truths."""

import pickle

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from linearmodels import IV2SLS

from benchmarks.designs.hard import uneven_products
from fastcapce import RKHSCAPCE, ParametricCAPCE, SieveCAPCE, load
from tests.helpers import (
    FIXTURES,
    W,
    X,
    assert_close,
    every_capce,
    every_estimator,
    fit,
    fit_and_listen,
    holds,
    real_data,
    two_stage,
)

flexible = pytest.mark.parametrize("cls", [SieveCAPCE, RKHSCAPCE])
EFFECTS = np.array([1.0, 1.2, 1.0])
SCHOOLS = {
    "treatment": "cathhs",
    "instrument": "parcath",
    "covariates": ["lfaminc", "motheduc", "fatheduc"],
}


def grouped(seed, n=1500, effects=EFFECTS):
    rng = np.random.default_rng(seed)
    (z, w, u, e), codes = rng.normal(size=(4, n)), rng.integers(len(effects), size=n)
    x, site = z * (1 - codes % 2 / 2) + u, rng.integers(60, size=n)
    columns = {"y": x * effects[codes] + u + e, "x": x, "z": z, "w": w, "site": site}
    return pd.DataFrame(columns).assign(g=pd.Categorical(codes), weight=rng.uniform(1, 3, n))


def within_each(data):
    own = pd.get_dummies(data["g"], dtype=float).to_numpy()
    found = IV2SLS(data["y"], own, own * data[["x"]].to_numpy(), own * data[["z"]].to_numpy()).fit()
    count = own.shape[1]
    return found.params.to_numpy()[count:], found.cov.to_numpy()[count:, count:]


def covered(table, truths):
    return holds((table["lower"], table["upper"]), truths)


def test_named_terms_give_two_stage_least_squares_in_each_group():
    estimates, covariance = within_each(d := grouped(0))
    found = fit(two_stage(["1", "g"]), d, covariates="g").effect_by(d, "g")
    assert list(found.table) == ["estimate", "std_error", "lower", "upper", "p_value", "n"]
    assert found.table["n"].to_dict() == d["g"].value_counts().to_dict()
    assert_close(found.table["estimate"], estimates)
    assert_close(found.table["std_error"], covariance.diagonal() ** 0.5)
    contrasts = np.array([[-1, 1, 0], [-1, 0, 1]])
    gaps, spread = contrasts @ estimates, contrasts @ covariance @ contrasts.T
    assert_close(found.differences["estimate"], gaps)
    assert_close(found.differences["std_error"], spread.diagonal() ** 0.5)
    assert found.equal[:2] == pytest.approx((gaps @ np.linalg.solve(spread, gaps), 2), rel=0.02)


@flexible
@pytest.mark.parametrize("seed", range(3))
def test_a_prior_leaves_each_group_where_its_own_rows_put_it(cls, seed):
    estimates, covariance = within_each(d := grouped(seed))
    found = fit(cls(), d, covariates="g").effect_by(d, "g").table
    assert (abs(found["estimate"] - estimates) < 0.5 * covariance.diagonal() ** 0.5).all()
    assert_close(found["std_error"], covariance.diagonal() ** 0.5, 0.1)


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize(
    "roles",
    [
        {"weights": "weight"},
        {"clusters": "site", "absorb": "site"},
        {"outcome_data": True},
    ],
    ids=lambda roles: "-".join(roles),
)
def test_groups_their_differences_and_their_means_cover(roles):
    held = []
    for seed in range(100):
        d, second = grouped(seed), {name: grouped(seed + 1000) for name in roles if "data" in name}
        model = fit(SieveCAPCE(), d, covariates="g", **roles | second)
        found, rows = model.effect_by(d, "g"), d[d["g"] == 1]
        held.append(covered(found.table, EFFECTS))
        held.append(covered(found.differences, EFFECTS[1:] - EFFECTS[0]))
        held.append(holds(model.marginal_ate_interval(rows["x"], rows), EFFECTS[1]))
    assert 0.92 <= np.mean(held) <= 0.98


@pytest.mark.slow
def test_a_real_difference_between_schools_is_neither_shrunk_nor_missed():
    d, found = real_data("catholic"), []
    low = d["motheduc"] <= 12
    terms, instruments = (
        d[[name]].to_numpy() * np.c_[d["id"] * 0 + 1, d["motheduc"]]
        for name in ("cathhs", "parcath")
    )
    for seed in range(60):
        y = 12 * low * d["cathhs"] + 8.5 * np.random.default_rng(seed).normal(size=len(d))
        fit_and_listen(model := SieveCAPCE(), d, outcome=y, **SCHOOLS)
        table = model.effect_by(d, low).table
        linear = IV2SLS(y, d[SCHOOLS["covariates"]].assign(one=1), terms, instruments).fit()
        p_values = model.diagnostics_.constant_in_covariates.p_value, linear.pvalues.iloc[-1]
        found.append([table["estimate"][True], covered(table, [0, 12]), *np.less(p_values, 0.05)])
    estimate, held, power, linear_power = np.mean(found, axis=0)
    assert estimate == pytest.approx(12, abs=1)
    assert 0.9 <= held <= 0.99
    assert power >= 0.75 * linear_power > 0.3


@flexible
def test_many_levels_are_told_apart_and_each_is_covered(cls):
    effects = 1 + np.random.default_rng(1).normal(size=120)
    fit_and_listen(model := cls(), d := grouped(0, 8000, effects), covariates="g")
    found = model.effect_by(d, "g")
    assert max(found.equal.p_value, model.diagnostics_.constant_in_covariates.p_value) < 0.001
    assert 0.92 <= covered(found.table, effects) < 1
    assert np.polyfit(effects, found.table["estimate"], 1)[0] == pytest.approx(1, abs=0.1)


@flexible
def test_the_average_over_products_of_very_different_sizes_is_not_shrunk(cls):
    t = []
    for seed in range(12):
        draw = uneven_products(3000, np.random.default_rng(seed))
        estimate, error, *_ = cls().fit(**draw.roles()).average_effect_
        t.append((estimate - draw.truth.mean()) / error)
    assert abs(np.mean(t)) < 0.6
    assert 0.5 < np.std(t) < 1.5


@flexible
def test_the_average_under_efficient_weights_is_that_of_one_group_of_all(cls):
    d = grouped(0)
    d["y"] += np.exp(d["w"]) * np.random.default_rng(1).normal(size=len(d))
    model = fit(cls(), d)
    assert model.settings_["efficient_weights"]
    [estimate] = model.effect_by(d, np.zeros(len(d))).table["estimate"]
    assert model.average_effect_.estimate == pytest.approx(estimate)
    assert fit(cls(inference=None), d).average_effect_.estimate == pytest.approx(estimate)


@every_estimator
def test_it_is_the_same_from_any_table_and_after_saving(cls, tmp_path):
    d = grouped(0).assign(g=lambda own: np.array(list("bca"))[own["g"]])
    expected = fit(model := cls(), d, covariates=["g", "w"]).effect_by(d, "g")
    assert (expected.table.index.name, list(expected.table.index)) == ("g", list("abc"))
    model.save(tmp_path / "model")
    for own in (load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert own.effect_by(d, "g").table.equals(expected.table)
    for table in (polars.from_pandas(d), pyarrow.table(d), dict(d)):
        assert_close(model.effect_by(table, d["g"].tolist()).table, expected.table.to_numpy())
    assert repr(pickle.loads(pickle.dumps(expected))) == repr(expected)


@every_capce
def test_streaming_and_the_bootstrap_give_the_same_groups(cls):
    d = grouped(0).assign(g=lambda own: np.array(list("abc"))[own["g"]])
    expected = fit(cls(), d, covariates="g").effect_by(d, "g").table
    streamed = fit(cls(), polars.from_pandas(d).lazy(), covariates="g")
    assert_close(streamed.effect_by(d, "g").table, expected.to_numpy(), 1e-9)
    resampled = fit(cls(inference="bootstrap"), d, covariates="g").effect_by(d, "g").table
    assert_close(resampled["std_error"], expected["std_error"], 0.1)


def test_whole_weights_repeat_rows_and_a_zero_drops_its_row():
    model, d = fit(SieveCAPCE(), d := grouped(0), covariates=["g", "w"]), d[:200]
    counts = np.where(d["g"] == 2, 0, d["site"] % 3)
    found = model.effect_by(d.assign(count=counts), "g", weights="count").table
    expected = model.effect_by(d.loc[d.index.repeat(counts)], "g").table
    assert_close(found.drop(columns="n"), expected.drop(columns="n").to_numpy())
    assert found["n"].to_dict() == d["g"][counts > 0].astype(int).value_counts().to_dict()


def test_labels_keep_a_declared_order_and_may_be_of_any_type():
    model = fit(ParametricCAPCE(), d := grouped(0))
    bins, days = pd.cut(d["w"], [-10, -2, 0, 10]), pd.to_datetime(d["site"] % 2, unit="D")
    sizes = pd.Categorical.from_codes(bins.cat.codes, ["small", "middling", "large"])
    for labels in (bins, sizes, days, d["w"] > 0):
        expected = pd.Series(model.marginal_effect(d["x"], d)).groupby(labels, observed=True).mean()
        found = model.effect_by(d, labels).table["estimate"]
        assert list(found.index) == list(expected.index)
        assert_close(found, expected)


def test_it_prints_its_table_and_says_why_there_is_no_test():
    found = fit(ParametricCAPCE(), d := grouped(0, effects=3 * EFFECTS), covariates="g").effect_by(
        d, "g"
    )
    assert f"{found.table['estimate'][1]:.5g}" in repr(found)
    assert repr(found).endswith("Do the groups differ? Yes (p < 0.001).")
    assert "<table>" in found._repr_html_()
    same = fit(two_stage(), d, covariates=None).effect_by(d, "g", weights="weight")
    assert same.equal is None
    assert "takes their effects to be the same" in " ".join(repr(same).split())
    assert "still shrinks" in repr(fit(SieveCAPCE(penalty=1), d).effect_by(d, "g"))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"by": "group"}, ValueError, "by is not in data"),
        ({"by": [0, 1]}, ValueError, "by has 2 labels, but data has 1500 rows"),
        ({"by": [None, "a", "b"] * 500}, ValueError, "by has 500 missing values"),
        ({"by": np.zeros((1500, 2))}, ValueError, "by must be one column"),
        ({"by": grouped(0)["g"][::-1]}, ValueError, "different indexes"),
        ({"data": grouped(0).drop(columns="x")}, ValueError, "treatment is not in data"),
        ({"data": np.zeros((1500, 2))}, TypeError, "data must be a table"),
        ({"data": grouped(0)[:0]}, ValueError, "0 rows"),
        ({"data": grouped(0, 3000), "by": "w"}, ValueError, "3,000 different labels"),
        ({"alpha": 5}, ValueError, "alpha"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        fit(ParametricCAPCE(), d := grouped(0)).effect_by(**{"data": d, "by": "g"} | change)


def test_a_model_without_intervals_or_from_an_earlier_release_says_what_it_lacks():
    with pytest.raises(ValueError, match="inference is None"):
        fit(SieveCAPCE(inference=None), d := grouped(0)).effect_by(d, "g")
    sieve, named = (
        load(FIXTURES / "models-v5" / f"{name}.capce") for name in ("sieve", "parametric")
    )
    with pytest.raises(ValueError, match=r"before 0\.10\.0, which kept no unshrunk averages"):
        sieve.effect_by({"x": X, "w": W}, X > 0)
    assert "before 0.10.0, which kept no such set" in " ".join(sieve.summary().split())
    found = named.effect_by({"x": X, "w": W}, X > 0).table["estimate"]
    assert found[True] == pytest.approx(named.marginal_ate(X[2:], W[2:]))
