"""Columns that repeat the treatment, hold codes for missing values, or are nearly collinear."""

import numpy as np
import pytest

from fastcapce import DataWarning, IdentificationWarning, ParametricCAPCE, SieveCAPCE
from tests.helpers import (
    W,
    X,
    answers,
    assert_close,
    base_data,
    every_estimator,
    fit,
    fit_and_listen,
    two_stage,
)

N = 2000
D, ROWS = base_data(N), np.arange(N)


@every_estimator
@pytest.mark.parametrize("copy", [D["x"], 3 - 2 * D["x"], D["x"] + D["w"], np.float32(D["x"])])
def test_the_treatment_beside_other_instruments_is_refused(cls, copy):
    with pytest.raises(ValueError, match="instrument 'v' repeats treatment 'x'"):
        fit(cls(), D | {"v": copy}, instrument=["z", "v"])


@every_estimator
@pytest.mark.parametrize("instrument", ["x", ["x", "x^2"], ["z", "rest"]])
def test_a_treatment_that_is_its_own_instrument_warns(cls, instrument):
    caught = fit_and_listen(model := cls(), D | {"rest": D["x"] - D["z"]}, instrument=instrument)
    assert [type(own) for own in caught if "least squares" in str(own)] == [IdentificationWarning]
    assert "so this fit is least squares" in " ".join(model.summary().split())


def test_it_is_then_least_squares():
    with pytest.warns(IdentificationWarning, match="least squares"):
        model = fit(two_stage(), D, instrument="x", covariates=None)
    assert_close(model.coef_, np.polyfit(D["x"], D["y"], 1)[:1])


def trending(n, degree, first=1990, seed=0):
    """Return data that are confounded by a trend's highest power."""
    rng = np.random.default_rng(seed)
    (z, u), t = rng.normal(size=(2, n)), rng.integers(-15, 15, n)
    trend = np.polynomial.legendre.legval(t / 15, [0] * degree + [3])
    d = {
        "z": z + trend,
        "x": z + trend + u,
        "g": rng.choice(list("abcdef"), n),
        "t": t,
        "year": t + first + 15,
    }
    powers = {f"{name}{k}": d[name] ** k for name in ("t", "year") for k in range(1, degree + 1)}
    return d | powers | {"y": d["x"] + 2 * trend + u}


@every_estimator
def test_a_cubic_in_calendar_years(cls):
    d = trending(N, 3)
    raw, terms, centered = (
        answers(fit(cls(), d, covariates=None, controls=own), X, None)
        for own in (["year1", "year2", "year3"], ["year^3", "year^2", "year"], ["t1", "t2", "t3"])
    )
    assert_close(raw, centered, 1e-6)
    assert_close(terms, centered, 1e-6)


@pytest.mark.parametrize("n", [N, 40_000])
@pytest.mark.parametrize(
    ("degree", "first", "controls", "roles"),
    [
        (4, 1990, ["{}1", "{}2", "{}3", "{}4"], {}),
        (2, 738_000, ["{}1", "{}2"], {}),
        (2, 1990, ["g", "{}1", "{}2", "g*{}", "g*{}^2"], {}),
        (3, 1990, ["{}1", "{}2", "{}3", "g*{}", "g*{}^2", "g*{}^3"], {"absorb": "g"}),
        (3, 1990, ["{}1", "{}2", "{}3"], {"outcome_data": trending(N, 3, seed=1)}),
    ],
    ids=["quartic", "days", "by group", "within groups", "two samples"],
)
def test_other_trends_in_distant_origins(n, degree, first, controls, roles):
    d = trending(n, degree, first)
    raw, centered = (
        fit(
            two_stage(),
            d,
            covariates=None,
            controls=[own.format(name) for own in controls],
            **roles,
        )
        for name in ("year", "t")
    )
    assert_close(answers(raw, 0, None), answers(centered, 0, None), 1e-6)


@pytest.mark.parametrize("kind", [np.float64, np.float32, lambda v: np.float64(np.float32(v))])
def test_a_control_that_only_rounding_tells_from_others_is_dropped(kind):
    d = trending(N, 3)
    d["again"] = kind(d["year3"] / 7 - d["year1"])
    controls = ["year1", "year2", "year3"]
    with pytest.warns(DataWarning, match="control 'again' repeats") as caught:
        model = fit(two_stage(), d, covariates=None, controls=[*controls, "again"])
    assert len(caught) == 1
    assert_close(model.coef_, fit(two_stage(), d, covariates=None, controls=controls).coef_, 1e-7)


@pytest.mark.parametrize("n", [N, 40_000])
@pytest.mark.parametrize("name", ["y", "x", "z", "w", "c"])
def test_a_code_for_a_missing_value_warns(n, name):
    d = base_data(n) | {"c": base_data(n, 1)["z"]}
    d[name][[1, 500, 1001]] = 99999
    caught = fit_and_listen(ParametricCAPCE(), d, covariates="w", controls="c")
    assert f"'{name}' holds 99999, far from its other values" in str(caught[0])


@pytest.mark.parametrize(
    ("values", "codes", "named"),
    [
        (18 + ROWS % 73, [999], "999"),
        (18 + ROWS % 73, [-99, 998, 999], "-99, 998, 999"),
        (ROWS % 2, [99] * 600, "99"),
        (1 + ROWS % 5, [-9], "-9"),
        (1950 + ROWS % 15, [0], "0"),
        (np.sin(ROWS), [-99999, 99999], "-99999, 99999"),
        (np.sin(ROWS), [1e30], "1e\\+30"),
    ],
)
def test_other_codes(values, codes, named):
    with pytest.warns(DataWarning, match=f"control 'c' holds {named}, far"):
        fit(ParametricCAPCE(), D, controls=np.r_[codes, values[len(codes) :]])


@pytest.mark.parametrize("n", [30, N, 40_000])
def test_long_tails_and_few_values_do_not_warn(n):
    rng = np.random.default_rng(n)
    tails = [rng.lognormal(0, 2, n), rng.pareto(2, n), rng.standard_t(2, n), rng.poisson(0.5, n)]
    doses = [
        rng.choice([0, 1, 1000], n),
        rng.choice([92, 95, 99], n),
        rng.binomial(1, 0.4, n) * rng.lognormal(10, 1, n),
    ]
    caught = fit_and_listen(two_stage(), base_data(n), controls=np.column_stack(tails + doses))
    assert not [own for own in caught if "far from" in str(own)]


@pytest.mark.parametrize("common", "abc")
def test_indicators_that_leave_out_any_level_give_one_fit_and_keep_their_names(common):
    g = np.where(ROWS % 5 < 3, np.array(list("abc"))[ROWS % 5 % 3], common)
    d = D | {"g": g, "y": D["y"] + D["x"] * (g == "b"), **{level: g == level for level in "abc"}}
    labels = np.array(list("abca"))
    by_label = fit(SieveCAPCE(), d, covariates=["w", "g"])
    assert by_label.support_.typical["g"] == common
    for kept in ("bc", "ca"):
        model = fit(SieveCAPCE(), d, covariates=["w", *kept])
        query = {"w": W, **{level: labels == level for level in kept}}
        assert_close(answers(model, X, query), answers(by_label, X, {"w": W, "g": labels}), 1e-6)
        for level in kept:
            assert model.support_.typical[level] == (level == common)
            assert_close(model.support_.correlations[level], np.corrcoef(d[level], d["x"])[0, 1])
