"""The outcome's level, against linearmodels, literal formulas and known truths."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from scipy import stats

from fastcapce import (
    PTSLS,
    RKHSCAPCE,
    ExtrapolationWarning,
    GaussianKernel,
    KernelIV,
    ParametricCAPCE,
    PolynomialKernel,
    SieveCAPCE,
    Term,
)
from tests.helpers import (
    CARD_CONTROLS,
    W,
    X,
    assert_close,
    base_data,
    every_capce,
    every_estimator,
    fit,
    holds,
    ignoring_identification,
    real_data,
    repaired,
    two_stage,
)
from tests.panels import indicators, panel, textbook

CARD = {"outcome": "lwage", "treatment": "educ", "instrument": "nearc4"}


def by_linearmodels(y, x, z, exog, points, weights=None, **covariance):
    """Return the levels at some `points`, with the columns of `exog` and then x, and intervals."""
    found = IV2SLS(y, exog, x, z, weights=weights).fit(debiased=True, **covariance)
    errors = np.sqrt(np.einsum("ij,jk,ik->i", points, found.cov, points))
    df = len(set(covariance["clusters"])) - 1 if "clusters" in covariance else found.df_resid
    levels, reach = points @ found.params, stats.t.ppf(0.975, df) * errors
    return np.array([levels, levels - reach, levels + reach])


def levels(model, x=X, w=W):
    return np.array([model.predict(x, w), *model.predict_interval(x, w)])


@every_estimator
@pytest.mark.parametrize("inference", ["analytic", "bootstrap", None])
def test_levels_differ_by_the_effect(cls, inference):
    d = base_data() | {"c": np.random.default_rng(1).normal(3, size=500)}
    model = fit(cls(inference=inference, n_bootstrap=20), d, controls="c")
    assert_close(model.predict(X, W) - model.predict(-1, W), model.effect(W, t0=-1, t1=X), 1e-12)


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("kind", ["robust", "unadjusted", "clustered"])
@pytest.mark.parametrize("model", [two_stage(), PTSLS(["1", "educ"], instrument_degree=1)], ids=str)
def test_the_textbook_level_is_linearmodels_at_the_controls_means(model, kind, weights):
    d = real_data("card").assign(site=np.arange(3010) % 70, const=1.0)
    model.set_params(covariance="classical" if kind == "unadjusted" else "corrected")
    clusters = {"clusters": d["site"]} if kind == "clustered" else {}
    model.fit(d, **CARD, controls=CARD_CONTROLS, weights=weights, **clusters)
    exog, x, w = d[["const", *CARD_CONTROLS]], np.array([8.0, 13, 18]), d.get(weights)
    points = np.column_stack([np.tile(np.average(exog, axis=0, weights=w), (3, 1)), x])
    expected = by_linearmodels(
        d.lwage, d.educ, d.nearc4, exog, points, w, cov_type=kind, **clusters
    )
    assert_close(levels(model, x, None), expected, 1e-7)


@pytest.mark.parametrize("n", [900, 40_000])
def test_each_category_has_its_level_beside_a_control_of_many_categories(n):
    rng, d = np.random.default_rng(0), base_data(n)
    d |= {"g": rng.choice(list("abc"), n), "c": rng.choice(list("pqrstuv"), n)}
    d["y"] = d["y"] + 3 * (d["g"] == "b") + (d["c"] > "r")
    model = textbook(d, terms=["1", "g"], covariates="g", controls=["c", "w"])
    g, c = indicators(d["g"]), np.column_stack([indicators(d["c"])[:, 1:], d["w"]])
    points = np.column_stack([np.eye(3), np.tile(c.mean(axis=0), (3, 1)), np.diag(X[:3])])
    x, z, exog = g * d["x"][:, None], g * d["z"][:, None], np.column_stack([g, c])
    expected = by_linearmodels(d["y"], x, z, exog, points, cov_type="robust")
    assert_close(levels(model, X[:3], {"g": list("abc")}), expected, 1e-7)


@pytest.mark.parametrize("clusters", [None, "site"])
def test_absorbed_effects_stand_at_their_means_as_their_indicators_would(clusters):
    d = panel(1500, units=60).astype({"unit": "category", "year": "category"})
    roles = {"weights": "weight", "clusters": clusters}
    absorbed = textbook(d, controls="c", absorb=["unit", "year"], **roles)
    spelled_out = textbook(d, controls=["c", "unit", "year"], **roles)
    assert_close(levels(absorbed, X, None), levels(spelled_out, X, None), 1e-8)


@pytest.mark.parametrize("role", ["absorb", "controls"])
@pytest.mark.parametrize("inference", ["analytic", "bootstrap"])
def test_clusters_with_fitted_means_still_leave_the_level_its_noise(role, inference):
    z, u, e = np.random.default_rng(0).normal(size=(3, 4000))
    unit = pd.Categorical(np.arange(4000) % 80)
    d = {"y": z + u + unit.codes + (u + e) / 2**0.5, "x": z + u, "z": z, "unit": unit}
    model = two_stage().set_params(inference=inference, n_bootstrap=50)
    fit(model, d, covariates=None, clusters="unit", **{role: "unit"})
    lower, upper = model.predict_interval(d["x"].mean())
    assert (upper - lower).item() == pytest.approx(2 * 1.96 / 4000**0.5, rel=0.25)


@repaired
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("model", [two_stage(), PTSLS(["1", "x"], instrument_degree=1)], ids=str)
def test_two_ways_whose_means_are_both_fitted_leave_the_slope_its_own_noise(model, seed):
    d, both = panel(units=60, years=30, seed=seed), ["unit", "year"]
    fit(model, d, covariates=None, absorb=both, clusters=both)
    far = d["x"].mean() + 12
    of_effect = textbook(d, "robust", absorb=both, clusters=both).effect_interval(t0=0, t1=12)
    assert np.ptp(model.predict_interval(far)) == pytest.approx(np.ptp(of_effect), rel=0.05)


@every_capce
@pytest.mark.parametrize("absorb", [None, "unit"])
def test_efficient_weights_leave_the_controls_and_effects_at_their_plain_means(cls, absorb):
    rng, unit = np.random.default_rng(0), np.arange(20_000) % 500
    (z, w, c, u, e), shift = rng.normal(size=(5, 20_000)), rng.normal(size=500)[unit]
    w, c, x = w + shift, c + w, z + u
    rest = 2 * c + 3 * shift * bool(absorb)
    y = x * (1 + w) + rest + (u + e) * np.exp(w / 2) / 3
    d = {"y": y, "x": x, "z": z, "w": w, "c": c, "unit": unit}
    model = fit(cls(), d, controls="c", absorb=absorb)
    assert model.settings_["efficient_weights"]
    np.testing.assert_allclose(model.predict(X, W), X * (1 + W) + rest.mean(), atol=0.06)


@pytest.mark.parametrize("equation", ["conditional", "marginal"])
def test_two_samples_may_differ_in_the_instrument_and_the_controls(equation):
    def draw(shift, seed):
        z, c, u, e = np.random.default_rng(seed).normal(size=(4, 3000))
        x = z + shift + c + u
        return pd.DataFrame({"y": 5 + 2 * x + c + u + e, "x": x, "z": z + shift, "c": c})

    first, second = draw(0, 0), draw(1.5, 1)
    model = two_stage().set_params(equation=equation, penalty=0)
    fit(model, first, covariates=None, controls="c", outcome_data=second)
    ours, theirs = (np.column_stack([d[["c", "z"]], np.ones(3000)]) for d in (first, second))
    theirs[:, 1] = theirs @ np.linalg.lstsq(ours, first["x"])[0]
    of_c, of_x, constant = np.linalg.lstsq(theirs, second["y"])[0]
    assert_close(model.predict(X), constant + of_c * first["c"].mean() + of_x * X)
    assert holds(model.predict_interval(X), 5 + 2 * X + first["c"].mean()) == 1


@pytest.mark.parametrize(
    "roles",
    [{}, {"clusters": np.arange(2000) % 100}, {"outcome_data": base_data(1500, seed=1)}],
    ids=["rows", "clusters", "two samples"],
)
@every_capce
def test_the_bootstrap_agrees_with_the_formula(cls, roles):
    formula, resampled = (
        np.diff(fit(cls(inference=way), base_data(2000), **roles).predict_interval(X, W), axis=0)
        for way in ("analytic", "bootstrap")
    )
    np.testing.assert_allclose(resampled, formula, rtol=0.2)


@pytest.mark.parametrize("rows", [1, 3])
def test_a_level_that_rests_on_a_few_rows_has_their_own_t_interval(rows):
    d = base_data(2000) | {"g": np.where(np.arange(2000) < rows, "rare", "usual")}
    d["y"] = d["x"] + d["y"] - d["x"] ** 2 - d["x"] * d["w"]
    with ignoring_identification():
        model = fit(two_stage(), d, covariates="g")
    own = (d["y"] - model.coef_ * d["x"])[:rows]
    lower, upper = model.predict_interval(0, {"g": "rare"})
    if rows == 1:
        assert (lower, upper) == (-np.inf, np.inf)
    else:
        expected = stats.t.interval(0.95, rows - 1, own.mean(), stats.sem(own))
        assert_close([*lower, *upper], expected, 0.02)
    assert np.isfinite(model.predict_interval(0, {"g": "usual"})).all()


@every_capce
@pytest.mark.parametrize("function", [np.square, np.log])
def test_a_control_that_the_covariates_determine_follows_them(cls, function):
    d = base_data(3000)
    d["c"] = function(d["w"] + 6)
    assert_close(fit(cls(), d, controls="c").predict(X, W), fit(cls(), d).predict(X, W), 0.03)


def test_covariates_that_no_row_has_are_warned_of():
    d, rng = base_data(3000), np.random.default_rng(1)
    a, b = rng.integers(0, 2, (2, 3000))
    d |= {"a": a, "b": b * (1 - a)}
    model = fit(two_stage(), d, covariates=["a", "b"])
    assert np.isfinite(model.predict_interval(0, [[0, 0], [1, 0], [0, 1]])).all()
    d |= {"a": (steps := rng.integers(0, 3, 3000)), "b": 1.0 * (steps == 1)}
    model = fit(two_stage(), d, covariates=["a", "b"])
    assert np.isfinite(model.predict_interval(0, [[0, 0], [1, 1], [2, 0]])).all()
    with pytest.warns(ExtrapolationWarning, match="no rows are like them"):
        assert np.isinf(model.predict_interval(0, [[1, 0]])).all()


@pytest.mark.parametrize(
    ("model", "roles", "cause"),
    [
        (ParametricCAPCE(equation="marginal"), {}, "marginal equation does not say"),
        (SieveCAPCE(), {"covariates": "age", "absorb": "unit"}, "effects take up a covariate"),
        (PTSLS(), {"covariates": "age", "absorb": "unit"}, "effects take up a covariate"),
        (ParametricCAPCE(), {"covariates": "age", "controls": "cohort"}, "controls repeat"),
        (
            RKHSCAPCE(PolynomialKernel(2), solver="dense", equation="marginal", penalty=0.1),
            {"covariates": None},
            "dense solver",
        ),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::fastcapce.CAPCEWarning")
def test_a_fit_without_a_level_says_why_and_still_gives_differences(model, roles, cause):
    unit = np.arange(500) % 25
    d = base_data() | {"unit": unit, "age": unit / 10, "cohort": pd.Categorical(unit)}
    w = W if fit(model, d, **roles).support_.covariates else None
    for ask in (model.predict, model.dose_response):
        with pytest.raises(ValueError, match=f"no level, because .*{cause}"):
            ask(X, w)
    expected = [model.effect(w, t0=0, t1=x).mean() for x in X]
    assert_close(model.dose_response(X, w, reference=0), expected)


@every_estimator
@pytest.mark.parametrize("equation", ["conditional", "marginal"])
def test_without_covariates_every_form_finds_the_level(cls, equation):
    z, u, e = np.random.default_rng(0).normal(size=(3, 30_000))
    x = z + u / 2
    model = cls(equation=equation).fit(outcome=7 + x * x + u + e, treatment=x, instrument=z)
    tolerance = 0.9 if (cls, equation) == (RKHSCAPCE, "marginal") else 0.1  # It is shrunk hard.
    np.testing.assert_allclose(model.predict(X), 7 + X * X, atol=tolerance)


@pytest.mark.parametrize("equation", ["conditional", "marginal"])
def test_the_dense_baseline_has_the_level_of_the_features(equation):
    kernels = {"kernel": PolynomialKernel(2), "instrument_kernel": PolynomialKernel(2)}
    options = {"penalty": 0.01, "equation": equation, "inference": "bootstrap", "n_bootstrap": 200}
    with ignoring_identification():
        dense, features = (
            fit(KernelIV(**kernels, solver=solver, **options), base_data(150))
            for solver in ("dense", "features")
        )
    assert_close(dense.predict(X, W), features.predict(X, W), 1e-6)
    widths = [np.diff(model.predict_interval(X, W), axis=0) for model in (dense, features)]
    np.testing.assert_allclose(*widths, rtol=0.3)


@pytest.mark.parametrize(
    "model",
    [
        SieveCAPCE(),
        RKHSCAPCE(GaussianKernel([4.0, 4.0]), tolerance=1e-4),
        ParametricCAPCE(["x", Term(lambda x, w: w, name="w")]),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.parametrize("weights", [None, np.arange(4.0)])
def test_the_dose_response_is_the_mean_of_the_levels(model, weights):
    doses = np.linspace(-2, 2, 7)
    fit(model)
    each = np.array([model.predict(dose, W) for dose in doses])
    expected = np.average(each, axis=1, weights=weights)
    assert_close(model.dose_response(doses, W, weights=weights), expected, 1e-10)
    less = model.dose_response(doses, W, weights=weights, reference=doses[2])
    assert_close(less, expected - expected[2], 1e-10)
    for uniform in (False, True):
        one_row = model.dose_response_interval(doses, 0.5, uniform=uniform)
        assert_close(one_row, model.predict_interval(doses, 0.5, uniform=uniform), 1e-9)
        one_row = model.dose_response_interval(doses, 0.5, reference=1, uniform=uniform)
        assert_close(one_row, model.effect_interval(0.5, t0=1, t1=doses, uniform=uniform), 1e-9)
    lower, upper = model.dose_response_interval(doses, W, uniform=True)
    assert (upper - lower > np.diff(model.dose_response_interval(doses, W), axis=0)).all()
