"""Bad input gets a message that names the input and the cause, from every estimator."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

from fastcapce import (
    NTSLS,
    PTSLS,
    RKHSCAPCE,
    CAPCEWarning,
    DataWarning,
    ExtrapolationWarning,
    GaussianKernel,
    IdentificationWarning,
    KernelIV,
    NotFittedError,
    ParametricCAPCE,
    PolynomialKernel,
    SieveCAPCE,
    Term,
    WeakInstrumentWarning,
)
from tests.helpers import (
    ALL,
    CAPCE,
    ROLES,
    W,
    X,
    answers,
    base_data,
    both_equations,
    every_estimator,
    fit,
    ignoring_identification,
    unidentified,
)

D = base_data()
ROWS = np.arange(500)


def at_row_14(values, bad):
    return np.where(ROWS == 14, bad, values)


@every_estimator
@pytest.mark.parametrize("role", [*ROLES, "controls", "weights", "clusters"])
def test_gaps_in_any_role(cls, role):
    values = 1.0 + ROWS % 40
    for column, kind in [
        (at_row_14(values, np.nan), "missing"),
        (at_row_14(values, -np.inf), "infinite"),
        (np.ma.masked_array(values, ROWS == 14), "missing"),
        (pd.Series(values, dtype="Int64").mask(ROWS == 14), "missing"),
        (pl.Series(at_row_14(values, None).tolist()), "missing"),
    ]:
        with pytest.raises(
            ValueError, match=rf"{role.rstrip('s')}s? 'bad' has 1 {kind} value \(first at row 14\)"
        ):
            fit(cls(), {**D, "bad": column}, **{role: "bad"})


SECOND = {name: column[:300] for name, column in D.items()}
BAD_ROLES = [
    ({"outcome": D["y"][:499]}, "499 rows, but .* 500"),
    ({"outcome": pd.Series(D["y"], ROWS + 1), "treatment": pd.Series(D["x"])}, "different indexes"),
    ({"instrument": np.empty(0)}, "0 rows, but .* 500"),
    ({role: np.empty(0) for role in ROLES}, "0 rows, and a fit needs"),
    ({role: D[name][:5] for role, name in ROLES.items()}, "5 usable rows, .* at least 8"),
    (
        {"controls": np.random.default_rng(0).normal(size=(500, 600))},
        "500 usable rows, .* at least 605",
    ),
    ({"treatment": np.ones(500)}, "treatment 'x' is constant"),
    ({"outcome": np.ones(500)}, "outcome 'y' is constant"),
    ({"instrument": np.full(500, 0.1)}, "instrument 'z' is constant"),
    ({"outcome": "x"}, "treatment 'x' and outcome 'x' are the same column"),
    ({"controls": "y"}, "control 'y' and outcome 'y' are the same column"),
    ({"controls": 2 * D["x"]}, "treatment 'x' is a linear function"),
    ({"instrument": 2 * D["w"] + 1}, "instrument 'z' is a function of the covariates"),
    (
        {"treatment": [f"{i},5" for i in ROWS % 5]},
        "treatment 'x' holds numbers stored as text, such as '0,5'",
    ),
    ({"outcome": pd.Series([f"{i}%" for i in ROWS])}, "outcome 'y' holds numbers stored as text"),
    ({"instrument": (ROWS % 4).astype(str)}, "instrument 'z' holds numbers stored as text"),
    ({"instrument": [f"2020-01-0{1 + i}" for i in ROWS % 5]}, "holds dates stored as text"),
    (
        {"treatment": np.array(["low", "high", "none"])[ROWS % 3]},
        "must be numeric, but holds text such as 'low'",
    ),
    ({"treatment": ROWS.astype("datetime64[D]")}, "treatment 'x' holds dates"),
    ({"outcome": pd.Series(pd.to_datetime(ROWS, utc=True))}, "outcome 'y' holds dates"),
    ({"instrument": pl.Series(ROWS).cast(pl.Date)}, "instrument 'z' holds dates"),
    ({"outcome": D["y"] + 1j}, "outcome 'y' holds complex"),
    (
        {"covariates": at_row_14(D["w"].round().astype(object), "n/a")},
        "covariate 'w' holds numbers stored as text",
    ),
    ({"covariates": [f"id{i}" for i in ROWS]}, "500 different labels in 500 rows"),
    ({"covariates": pd.Series([[1]] * 500)}, "holds lists"),
    ({"covariates": "ww"}, "unknown column 'ww'. Did you mean 'w'"),
    ({"treatment": ["x", "w"]}, "treatment must be one column, not 2"),
    ({"instrument": None}, "instrument must be at least one column"),
    ({"covariates": np.ones((500, 2, 2))}, "one or two dimensions"),
    ({"covariate": "w"}, "unknown keyword 'covariate'. Did you mean 'covariates'"),
    ({"weights": at_row_14(np.ones(500), -1)}, "weights has 1 negative value"),
    ({"weights": np.zeros(500)}, "0 of 500 rows are left"),
    ({"clusters": np.ones(500)}, "1 cluster"),
    ({"outcome": 1e200 * D["y"]}, "outcome 'y' runs from .* Rescale"),
    ({"outcome_data": {"y": SECOND["y"]}}, "instrument is not in outcome_data"),
    ({"outcome_data": {**SECOND, "z": np.ones(300)}}, "'z' is constant in outcome_data"),
    ({"outcome_data": {**SECOND, "z": D["z"]}}, "in outcome_data has 500 rows, but .* 300"),
    ({"outcome_data": SECOND, "weights": np.ones(500)}, "with two samples, weights must be"),
    ({"outcome_data": np.ones(5)}, "outcome_data must be a pandas"),
]


@pytest.mark.quick
@every_estimator
@pytest.mark.parametrize(("roles", "message"), BAD_ROLES, ids=[message for _, message in BAD_ROLES])
def test_bad_roles(cls, roles, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(cls(), **roles)


@every_estimator
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equation": "margnal"}, "Did you mean 'marginal'"),
        ({"weighting": None}, "unknown weighting None"),
        ({"inference": "boot"}, "Did you mean 'bootstrap'"),
        ({"missing": "skip"}, "Choose from 'raise', 'drop'"),
        ({"penalty": -1}, "penalty must be at least 0"),
        ({"penalty": np.nan}, "penalty must be finite"),
        ({"penalty": "cv"}, "unknown penalty 'cv'"),
        ({"instrument_degree": 0}, "instrument_degree must be from 1 to 30"),
        ({"instrument_degree": 2.5}, "whole number"),
        ({"n_threads": 0}, "n_threads must be at least 1"),
        ({"random_state": "a"}, "random_state must be a whole number"),
        ({"inference": "bootstrap", "n_bootstrap": 1}, "n_bootstrap must be at least 2"),
        ({"inference": "bootstrap", "n_bootstrap": 10**12}, "GB of memory"),
        ({"n_thread": 1}, "Did you mean 'n_threads'"),
    ],
)
def test_bad_options(cls, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(cls(**options))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ParametricCAPCE(["1", "ww"]), "unknown name 'ww'. Did you mean 'w'"),
        (lambda: ParametricCAPCE([]), "terms is empty"),
        (lambda: ParametricCAPCE(["x*w", "w*x"]), "are the same"),
        (lambda: ParametricCAPCE(["x^99"]), "degree of term"),
        (lambda: ParametricCAPCE([np.exp]), "a string or a Term"),
        (lambda: ParametricCAPCE(penalty={"xi": 1}), "A dict is for"),
        (lambda: ParametricCAPCE(equation="marginal", z0=[1, 2]), "2 values for 1 instruments"),
        (lambda: SieveCAPCE([1, 2, 3]), "3 entries, but needs 2"),
        (lambda: SieveCAPCE(1000), "degree must be from 0 to 30"),
        (lambda: SieveCAPCE(basis="spline"), "Did you mean 'bspline'"),
        (lambda: SieveCAPCE(basis="bspline", equation="marginal"), "needs the conditional"),
        (lambda: SieveCAPCE(equation="marginal", kappa=1), "kappa must be above 1"),
        (lambda: SieveCAPCE(equation="marginal", bounds=[(0, 1)]), "bounds must hold"),
        (lambda: RKHSCAPCE("rbf"), "kernel must be a PolynomialKernel"),
        (lambda: RKHSCAPCE(GaussianKernel(), solver="features"), 'Use solver="low-rank"'),
        (lambda: RKHSCAPCE(GaussianKernel([1, 2, 3])), "3 entries, but the kernel acts on 2"),
        (lambda: RKHSCAPCE(GaussianKernel(-1)), "bandwidth must be above 0"),
        (lambda: RKHSCAPCE(PolynomialKernel(0)), "degree must be from 1"),
        (lambda: RKHSCAPCE(equation="marginal", penalty={"lamda1": 1}), "Did you mean 'lambda1'"),
        (
            lambda: RKHSCAPCE(solver="dense", equation="marginal", penalty=0),
            "singular at this penalty",
        ),
        (lambda: PTSLS(["1", "w"]), "involves the treatment"),
        (lambda: PTSLS([Term(lambda x, w: x)]), "must be monomials"),
        (lambda: NTSLS(0), "at least 1 in the treatment"),
    ],
)
def test_bad_models(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(build())


def test_bad_tables():
    frame = pd.DataFrame(D)
    for data, message in [
        (frame.to_numpy(), "data must be a pandas"),
        (frame[["y", "x", "z", "w", "w"]], "2 columns named 'w'"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            fit(SieveCAPCE(), data)
    with pytest.raises(ValueError, match="no data table was given"):
        SieveCAPCE().fit(**ROLES)
    with pytest.raises(ValueError, match=r"covariate is not in outcome_data"):
        fit(SieveCAPCE(), {**D, "v": ROWS}, covariates=["w", "v"], outcome_data=SECOND)


@unidentified
@pytest.mark.parametrize("cls", [RKHSCAPCE, KernelIV])
@both_equations
def test_a_dense_fit_too_large_is_refused(cls, equation):
    with pytest.raises(
        ValueError,
        match=r'1,000,000 rows needs 32,000.0 GB .* solver="features" .* solver="low-rank"',
    ):
        fit(cls(solver="dense", equation=equation), base_data(10**6))


@pytest.mark.parametrize(
    "model",
    [
        SieveCAPCE(30),
        SieveCAPCE(9, equation="marginal"),
        RKHSCAPCE(PolynomialKernel(20)),
        NTSLS(30),
    ],
    ids=repr,
)
def test_a_basis_too_large_is_refused(model):
    with pytest.raises(
        ValueError, match=r"would have [\d,]+ terms, .* GB; the limit is 5,000 terms"
    ):
        fit(model, covariates=np.random.default_rng(1).normal(size=(500, 9)))


@every_estimator
@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"covariates": list("abc")}, "the limit is 5,000 terms"),
        ({"controls": "a*b"}, "the limit is 5,000 terms"),
        ({"controls": ["a*w", "b*w", "c*w"]}, "coding the terms and categories needs 1.1 GB"),
    ],
)
def test_a_model_past_a_limit_is_refused_before_it_allocates(cls, roles, message, monkeypatch):
    monkeypatch.setattr("fastcapce._machine.memory", lambda: 2**30)
    codes = np.random.default_rng(0).integers(0, 900, (3, 50_000))
    d = base_data(50_000) | dict(zip("abc", map(pd.Categorical, codes), strict=True))
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match=message):
            fit(cls(), d, **roles)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@both_equations
@every_estimator
def test_a_binary_instrument_cannot_trace_a_curve(cls, equation):
    model = cls(
        equation=equation,
        penalty=1,
        **({"kernel": PolynomialKernel()} if cls in (RKHSCAPCE, KernelIV) else {}),
        **({"terms": ["x", "x^2"]} if cls in (ParametricCAPCE, PTSLS) else {}),
    )
    with pytest.warns(IdentificationWarning) as caught:
        fit(model, instrument=D["z"] > 0)
    assert any("takes two values" in str(warning.message) for warning in caught)
    assert caught[0].filename.endswith("helpers.py")
    assert "takes two values" in " ".join(model.summary().split())


def test_a_binary_instrument_identifies_an_effect_that_is_flat_in_the_treatment():
    d = base_data(20_000)
    roles = {"instrument": d["z"] > 0, "outcome": d["y"] - d["x"] ** 2}
    for model in (ParametricCAPCE(["1", "w"]), SieveCAPCE((0, 3))):
        np.testing.assert_allclose(fit(model, d, **roles).marginal_effect(X, W), W, atol=0.1)


@unidentified
@both_equations
@every_estimator
def test_an_irrelevant_instrument_warns(cls, equation):
    with pytest.warns(WeakInstrumentWarning, match="'z' is weak"):
        model = fit(cls(equation=equation), instrument=base_data(seed=1)["z"])
    estimates, *bounds = answers(model)
    assert np.isfinite(estimates).all()
    assert (np.isinf(bounds) == (cls in CAPCE and equation == "conditional")).all()


@pytest.mark.filterwarnings(
    "ignore::fastcapce.IdentificationWarning", "error::fastcapce.WeakInstrumentWarning"
)
@every_estimator
@pytest.mark.parametrize("function", [np.square, np.sin, np.exp, np.sign])
def test_an_instrument_made_of_the_covariate_never_passes(cls, function):
    with pytest.raises((ValueError, WeakInstrumentWarning), match=r"'z' is (weak|a function)"):
        fit(cls(), instrument=function(D["w"]))


@every_estimator
def test_bad_queries(cls):
    with pytest.raises(NotFittedError, match="Call fit first"):
        cls().marginal_effect(X, W)
    assert not hasattr(cls(), "coef_")
    model = fit(cls())
    for query, message in [
        ((X,), r"depends on the covariates \['w'\]"),
        ((X, W[:3]), "3 rows, but treatment has 4"),
        ((X, np.ones((4, 2))), "2 columns, but the model was fitted with 1"),
        ((X, {"v": W}), "unknown column 'w'"),
        (([np.nan], 0), "treatment has 1 missing"),
        ((0, np.inf), "covariate 'w' has 1 infinite"),
        (("1,5", 0), "numbers stored as text"),
        ((pd.Series(X), pd.Series(W, [4, 5, 6, 7])), "different indexes"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.marginal_effect(*query)
    with pytest.raises(ValueError, match="alpha must lie strictly between 0 and 1"):
        model.marginal_effect_interval(X, W, alpha=95)
    with pytest.raises(ValueError, match="0 rows"):
        model.marginal_ate([], [])
    with pytest.warns(ExtrapolationWarning, match="'x' = 50 is far outside"):
        model.effect(0, t0=0, t1=50)
    with pytest.warns(ExtrapolationWarning, match="'w' = -20 is far outside"):
        model.marginal_effect(0, -20)
    with pytest.raises(ValueError, match="fitted with 0"):
        fit(cls(), covariates=None).marginal_effect(X, W)


@unidentified
@every_estimator
def test_an_unknown_category(cls):
    model = fit(cls(), covariates=np.array(["north", "south"])[ROWS % 2])
    with pytest.raises(ValueError, match=r"unknown category 'nort'\. Did you mean 'north'"):
        model.marginal_effect(0, "nort")


def test_many_categories_and_few_clusters_warn():
    with pytest.warns(DataWarning, match="150 categories"):
        fit(ParametricCAPCE(), base_data(3000), controls=[f"county {i % 150}" for i in range(3000)])
    with pytest.warns(DataWarning, match="only 4 clusters"), ignoring_identification():
        fit(ParametricCAPCE(), clusters=ROWS % 4)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        *((cls(z0=0), "z0") for cls in ALL),
        (SieveCAPCE(kappa=3), "kappa"),
        (SieveCAPCE(sobolev_order=2), "sobolev_order"),
        (SieveCAPCE(bounds=np.eye(2)), "bounds"),
        (SieveCAPCE(integration="quadrature"), "integration"),
        (SieveCAPCE(sobolev="full"), "sobolev"),
        (PTSLS(["x"], equation="marginal", z0=0), "z0"),
        (
            RKHSCAPCE(instrument_kernel=PolynomialKernel(2), instrument_degree=3),
            "instrument_degree",
        ),
    ],
    ids=repr,
)
def test_an_argument_that_the_fit_ignores_warns(model, name):
    with pytest.warns(CAPCEWarning, match=f"^{name} is ignored"):
        fit(model)
