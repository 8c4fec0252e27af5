"""The average effect and weighted means, against literal formulas and known truths."""

import numpy as np
import pandas as pd
import pytest

from fastcapce import RKHSCAPCE, GaussianKernel, KernelIV, ParametricCAPCE, PolynomialKernel, Term
from tests.helpers import (
    W,
    X,
    assert_close,
    base_data,
    both_equations,
    every_capce,
    every_estimator,
    fit,
    fit_and_listen,
    repaired,
    two_stage,
    unidentified,
)
from tests.panels import indicators, panel, textbook


@every_estimator
@both_equations
@unidentified
@pytest.mark.parametrize("n", [500, 20_000])
def test_it_is_the_weighted_mean_over_every_row(cls, equation, n):
    d = base_data(n) | {"weight": np.random.default_rng(1).uniform(0, 2, n)}
    model = fit(cls(equation=equation), d, weights="weight")
    expected = np.average(model.marginal_effect(d["x"], d["w"]), weights=d["weight"])
    assert model.average_effect_.estimate == pytest.approx(expected, abs=1e-9)
    assert model.marginal_ate(d["x"], d, weights="weight") == pytest.approx(expected, abs=1e-9)


@repaired
@pytest.mark.parametrize("clusters", [[], ["state"], ["site", "firm"]], ids=str)
@pytest.mark.parametrize("absorb", [None, "year"])
def test_its_variance_is_that_of_its_influence_function(clusters, absorb):
    d = panel(20_000)
    d["y"] += d["x"] ** 2
    roles = {"weights": "weight", "clusters": clusters, "absorb": absorb}
    model = ParametricCAPCE(["1", "x"], instrument_degree=2, weighting="none")
    fit(model, d, covariates=None, **roles)
    y, x, z, weight = (d[name].to_numpy() for name in ("y", "x", "z", "weight"))
    rest = indicators(d["year"]) if absorb else np.ones((len(d), 1))
    terms, instruments = np.column_stack([x, x * x / 2, rest]), np.column_stack([z, z * z, rest])
    gain = np.linalg.solve(instruments.T * weight @ terms, instruments.T * weight)
    coef, shares = gain @ y, weight / weight.sum()
    through = np.array([1, shares @ x]) @ gain[:2] * (y - terms @ coef)
    of_rows = shares * coef[1] * (x - shares @ x)
    ways = [d[name] for name in clusters] or [np.arange(len(d))]
    signs, ways = [1] * len(ways) + [-1], ways + [d["site"] * 99 + d["firm"]] * (len(ways) - 1)
    totals = [np.array([np.bincount(way, own) for own in (through, of_rows)]) for way in ways]
    covariance = sum(sign * own @ own.T for sign, own in zip(signs, totals, strict=False))
    units = min(own.shape[1] for own in totals)
    expected = (covariance.sum() + covariance[1, 1] / (units - 1)) ** 0.5
    assert model.average_effect_.std_error == pytest.approx(expected, rel=1e-6)


@every_capce
@pytest.mark.parametrize("inference", ["analytic", "bootstrap"])
def test_with_little_noise_its_error_is_that_of_a_mean(cls, inference):
    z, w, u, e = np.random.default_rng(0).normal(size=(4, 4000))
    x = z + u / 2
    d = {"y": 20 * x * w + (u + e) * np.exp(w / 2) / 10, "x": x, "z": z, "w": w}
    model = fit(cls(inference=inference, n_bootstrap=100), d)
    assert model.settings_["efficient_weights"]
    _, error, lower, upper = model.average_effect_
    assert error == pytest.approx(20 * w.std() / 4000**0.5, rel=0.01)
    assert upper - lower == pytest.approx(2 * 1.96 * error, rel=0.01)
    assert np.diff(model.marginal_ate_interval(x, w)) < (upper - lower) / 10


def test_a_constant_effect_is_its_own_average():
    model = textbook(panel(), "robust", clusters="state")
    [row] = model.tidy()[["estimate", "std_error", "conf_low", "conf_high"]].to_numpy()
    assert_close(model.average_effect_, row)


@pytest.mark.parametrize(
    "model",
    [
        ParametricCAPCE(["1", "w"]),
        RKHSCAPCE(GaussianKernel([1.0, 4.0]), tolerance=1e-4),
        KernelIV(PolynomialKernel(3), solver="dense", penalty=0.01),
    ],
    ids=lambda model: type(model).__name__,
)
@unidentified
def test_a_binary_treatment_moves_from_zero_to_one(model):
    d = base_data(400)
    d["x"] = 1.0 * (d["x"] > 0.5)
    d["y"] = d["x"] * (2 + d["w"]) + np.random.default_rng(1).normal(size=400)
    expected = fit(model, d).effect(d["w"], t0=0, t1=1).mean()
    assert model.average_effect_.estimate == pytest.approx(expected, rel=1e-9)


def test_a_slope_that_is_infinite_in_some_row_leaves_a_fit_without_an_average():
    d = base_data(2000)
    d["x"] = d["x"] - np.sort(d["x"])[5]

    def root(x, w):
        return 2 * np.sign(x) * np.sqrt(abs(x))

    d["y"], steep = (
        root(d["x"], None) + d["w"] / 10,
        Term(lambda x, w: abs(x) ** -0.5, root, "steep"),
    )
    model = fit(ParametricCAPCE([steep]), d)
    assert model.coef_ == pytest.approx([1])
    assert "This fit none" in " ".join(model.summary().split())
    with pytest.raises(ValueError, match="no average effect: term 'steep' is not finite at the"):
        _ = model.average_effect_


def test_without_inference_it_has_only_an_estimate():
    estimate, *others = fit(ParametricCAPCE(inference=None)).average_effect_
    assert (estimate, others) == (fit(ParametricCAPCE()).average_effect_.estimate, [None] * 3)


def test_it_is_unbounded_if_the_instrument_misses_a_large_group():
    d = base_data(3000) | {"g": np.resize(["on", "off"], 3000)}
    d["x"] = d["x"] - d["z"] * (d["g"] == "off")
    fit_and_listen(model := RKHSCAPCE(), d, covariates="g")
    assert np.isinf(model.average_effect_[2:]).all()
    only_on = model.marginal_ate_interval(0, {"g": ["on", "off"]}, weights=[1, 0])
    assert_close(only_on, model.marginal_ate_interval(0, {"g": "on"}))


@every_capce
def test_whole_weights_repeat_the_rows_of_a_query(cls):
    model, counts = fit(cls()), np.array([3, 0, 1, 2])
    repeated = model.marginal_ate_interval(X.repeat(counts), W.repeat(counts))
    for weights in (counts, counts * 1e300, counts.tolist(), pd.Series(counts)):
        assert_close(model.marginal_ate_interval(X, W, weights=weights), repeated)
        assert_close(
            model.dose_response_interval(X, W, weights=weights),
            model.dose_response_interval(X, W.repeat(counts)),
        )


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 2], "weights has 2 rows, but"),
        ([1, -1, 1, 1], "1 negative value"),
        ([1, np.nan, 1, 1], "1 missing value"),
        ([1, np.inf, 1, 1], "1 infinite value"),
        (np.zeros(4), "all zero"),
        (list("abcd"), "must be numeric"),
        (np.ones((4, 2)), "one column, not 2"),
        ("weight", "names the column 'weight', but no covariates table"),
    ],
)
def test_bad_weights_of_a_query_are_named(weights, message):
    model = fit(two_stage())
    for ask in (model.marginal_ate, model.dose_response):
        with pytest.raises(ValueError, match=message):
            ask(X, W, weights=weights)
