"""Two-stage least squares and its diagnostics on real data, against linearmodels and ivmodels."""

import numpy as np
import pytest
from ivmodels.tests import inverse_anderson_rubin_test
from linearmodels.iv import IV2SLS, IVGMM, cragg_donald_f, kleibergen_paap_f
from scipy.stats import chi2

from fastcapce import PTSLS, ParametricCAPCE, WeakInstrumentWarning
from tests.helpers import (
    CARD_CONTROLS,
    WAGE_ROLES,
    assert_close,
    base_data,
    fit,
    real_data,
    two_stage,
    unidentified,
)


def problem(name):
    """Return the data, our terms and roles, and the columns of the same model in linearmodels."""
    if name == "mroz":
        data, instruments, controls = (
            real_data("mroz", "lwage"),
            ["fatheduc", "motheduc"],
            ["exper", "expersq"],
        )
        data = data.assign(group=data["age"], weight=1.0 + data["kidsge6"])
    else:
        data, instruments, controls = real_data("card"), ["nearc4"], CARD_CONTROLS
        data = data.assign(
            group=data["id"] // 40, educ_b=data.educ * data.black, near_b=data.nearc4 * data.black
        )
    roles = {
        "outcome": "lwage",
        "treatment": "educ",
        "instrument": instruments,
        "controls": controls,
    }
    terms, endogenous = ["1"], ["educ"]
    if name == "card by race":
        roles |= {"covariates": "black", "controls": [c for c in controls if c != "black"]}
        terms, endogenous, instruments = ["1", "black"], ["educ", "educ_b"], ["nearc4", "near_b"]
    return (
        data,
        terms,
        roles,
        (data["lwage"], data[controls].assign(const=1.0), data[endogenous], data[instruments]),
    )


@pytest.mark.parametrize(
    ("name", "estimates", "errors"),
    [
        ("card", [0.131504], [0.054000]),
        ("card by race", [0.127356, 0.010904], [0.056003, 0.039815]),
        ("mroz", [0.061397], [0.033182]),
    ],
)
def test_published_estimates(name, estimates, errors):
    data, terms, roles, _ = problem(name)
    table = two_stage(terms).fit(data, **roles).tidy()
    np.testing.assert_allclose(
        table[["estimate", "std_error"]].T, [estimates, errors], rtol=0, atol=1e-6
    )


@unidentified
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("name", ["card", "card by race", "mroz"])
def test_estimates_and_strength_equal_linearmodels(name, clustered, weighted):
    data, terms, roles, columns = problem(name)
    weights = data["weight"] if weighted else None
    kind, config = ("clustered", {"clusters": data["group"]}) if clustered else ("robust", {})
    ours = two_stage(terms).fit(data, **roles, weights=weights, clusters=config.get("clusters"))
    theirs = IV2SLS(*columns, weights=weights).fit(cov_type=kind, **config)
    k = len(terms)
    assert_close(ours.coef_, theirs.params.to_numpy()[-k:])
    assert_close(ours.cov_, theirs.cov.to_numpy()[-k:, -k:])

    root = np.sqrt(weights.to_numpy(float))[:, None] if weighted else 1.0
    arrays = [root * columns[i].to_numpy(float) for i in (2, 3, 1)]
    assert ours.diagnostics_.cragg_donald_f == pytest.approx(cragg_donald_f(*arrays), rel=1e-8)
    assert ours.diagnostics_.kleibergen_paap_f == pytest.approx(
        kleibergen_paap_f(*arrays, kind, config), rel=1e-8
    )


def test_overidentification_is_hansens_j():
    data, terms, roles, columns = problem("mroz")
    ours, theirs = two_stage(terms).fit(data, **roles).diagnostics_, IVGMM(*columns).fit().j_stat
    assert ours.overidentification == pytest.approx((theirs.stat, theirs.df, theirs.pval), rel=1e-7)


def test_constant_effect_test_is_the_t_test_of_the_interaction():
    data, terms, roles, columns = problem("card by race")
    model, theirs = two_stage(terms).fit(data, **roles), IV2SLS(*columns).fit(debiased=True)
    ours = model.diagnostics_
    assert ours.constant_in_covariates.p_value == pytest.approx(model.tidy().p_value[1], rel=1e-7)
    assert ours.constant_in_covariates.statistic == pytest.approx(
        theirs.tstats["educ_b"] ** 2, rel=1e-7
    )
    assert ours.constant_in_treatment is None
    assert ours.overidentification is None


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", ["card", "mroz"])
def test_the_anderson_rubin_set_ends_where_its_statistic_is_critical(name, weighted):
    data, terms, roles, columns = problem(name)
    weights = data["weight"].to_numpy(float) if weighted else np.ones(len(data))
    y, exogenous, x, z = (np.sqrt(weights)[:, None] * np.c_[column] for column in columns)
    y, x, z = (a - exogenous @ np.linalg.lstsq(exogenous, a)[0] for a in (y, x, z))
    [ends] = two_stage(terms).fit(data, **roles, weights=weights).diagnostics_.anderson_rubin
    for beta in ends:
        scores = z * (y - beta * x)
        covariance = scores.T @ scores * len(y) / (len(y) - exogenous.shape[1])
        statistic = scores.sum(axis=0) @ np.linalg.solve(covariance, scores.sum(axis=0))
        assert statistic == pytest.approx(chi2.ppf(0.95, z.shape[1]), rel=1e-6)


def test_the_anderson_rubin_set_is_that_of_ivmodels_if_the_variance_is_even():
    d = base_data(50_000)
    y = d["x"] + d["y"] - d["x"] ** 2 - d["x"] * d["w"]
    theirs = inverse_anderson_rubin_test(d["z"][:, None], d["x"][:, None], y)._boundary().ravel()
    [ours] = fit(two_stage(), d, outcome=y, covariates=None).diagnostics_.anderson_rubin
    np.testing.assert_allclose(ours, np.sort(theirs), atol=0.01 * np.ptp(theirs))


def test_the_clustered_anderson_rubin_set_of_air_fares():
    controls = ["ldist", "ldistsq", "y98", "y99", "y00"]
    roles = {"outcome": "lpassen", "treatment": "lfare", "instrument": "concen", "clusters": "id"}
    model = two_stage().fit(real_data("airfare"), **roles, controls=controls)
    np.testing.assert_allclose(model.diagnostics_.anderson_rubin, [[-2.917, -0.930]], atol=0.002)


def test_the_first_stage_f_of_college_proximity():
    data, terms, roles, _ = problem("card")
    assert round(two_stage(terms).fit(data, **roles).diagnostics_.first_stage_f, 2) == 13.26


def test_anderson_rubin_set_is_unbounded_for_an_irrelevant_instrument():
    with pytest.warns(WeakInstrumentWarning):
        model = fit(two_stage(["1"]), instrument=base_data(seed=1)["z"], covariates=None)
    pieces = model.diagnostics_.anderson_rubin
    assert (pieces[0][0], pieces[-1][1]) == (-np.inf, np.inf)


@pytest.mark.parametrize("name", ["card", "mroz"])
def test_textbook_ptsls_equals_linearmodels_with_controls(name):
    data, _, roles, columns = problem(name)
    ours, theirs = (
        PTSLS(["1", "educ"], instrument_degree=1).fit(data, **roles),
        IV2SLS(*columns).fit(),
    )
    assert_close(ours.coef_, theirs.params.to_numpy()[-2:])
    assert_close(ours.cov_, theirs.cov.to_numpy()[-2:, -2:])
    assert_close(ours.effect(t0=12, t1=16), [4 * theirs.params["educ"]])


def test_wage_effect_under_the_conditional_equation():
    data = real_data("wage2", "meduc")
    model = ParametricCAPCE(["1", "IQ"]).fit(data, **WAGE_ROLES)
    np.testing.assert_allclose(model.marginal_effect(12, [80, 100, 120]), 103, rtol=0.1)
    # The same model, with a cubic in IQ in place of splines.
    powers = np.vander((data["IQ"] - 100) / 15, 4, increasing=True)
    x, z = (data[[name]].to_numpy() * powers for name in ("educ", "meduc"))
    theirs = IV2SLS(data["wage"].to_numpy(float), powers, x[:, :2], z[:, :3]).fit()
    assert_close(np.ravel(model.marginal_effect_interval(12, 100)), theirs.conf_int().iloc[4], 0.05)
