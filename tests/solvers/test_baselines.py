"""PTSLS, NTSLS and Kernel IV, in the paper's form and in the textbook form."""

import numpy as np
import pytest
from linearmodels.iv import IV2SLS
from numpy.polynomial.hermite_e import hermevander

from fastcapce import (
    NTSLS,
    PTSLS,
    GaussianKernel,
    IdentificationWarning,
    KernelIV,
    ParametricCAPCE,
    PolynomialKernel,
)
from tests import transcriptions
from tests.helpers import W, X, assert_close, fit, setting, squared_error, unidentified

QUERIES = np.column_stack([X, W])
PENALTY = {"lambda1": 0.01, "xi": 0.1}


def default_terms(d):
    return np.column_stack([d["x"] ** 0, d["w"], d["x"], d["x"] * d["w"], d["x"] ** 2])


@pytest.mark.quick
def test_textbook_ptsls_equals_linearmodels():
    d = setting("C", 2000)
    terms, z = default_terms(d), d["z"][:, None]
    theirs = IV2SLS(
        d["y"], terms[:, :2], terms[:, 2:], np.hstack([terms[:, :2] * z, terms[:, :2] * z**2])
    ).fit()
    ours = fit(PTSLS(), d)
    assert ours.term_names_.tolist() == ["1", "w", "x", "x*w", "x^2"]
    assert_close(ours.coef_, theirs.params.to_numpy())
    assert_close(ours.cov_, theirs.cov.to_numpy())
    assert_close(ours.marginal_effect(X, W), ours.coef_[2:] @ [X**0, W, 2 * X])


@unidentified
def test_series_baselines_equal_the_papers_formula():
    first, second = setting("A", 400, 1), setting("A", 250, 2)
    hermite = transcriptions.row_products(hermevander(first["x"], 2), hermevander(first["w"], 2))
    for cls, terms, degree in ((PTSLS, default_terms(first), 2), (NTSLS, hermite, 3)):
        q1, q2 = (np.vander(d["z"], degree + 1) for d in (first, second))
        model = fit(cls(penalty=0.1, equation="marginal"), first, outcome_data=second)
        assert_close(model.coef_, transcriptions.two_stage_ridge(terms, q1, second["y"], q2, 0.1))


@unidentified
@pytest.mark.parametrize("solver", ["features", "dense"])
@pytest.mark.parametrize("textbook", [False, True])
def test_kernel_iv_equals_its_dense_formula(solver, textbook):
    first, second = setting("E", 120, 1), setting("E", 80, 2)

    def columns(d, names):
        values = np.column_stack([d[name] for name in names])
        fitted = np.column_stack([first[name] for name in names])
        return (values - fitted.mean(axis=0)) / fitted.std(axis=0) if textbook else values

    points, z = columns(first, "xw"), "zw" if textbook else "z"
    kernels, y = (transcriptions.polynomial(2, 1), transcriptions.polynomial(3, 2)), second["y"]
    alpha = transcriptions.kernel_iv(
        *kernels, points, columns(first, z), y - textbook * y.mean(), columns(second, z), **PENALTY
    )
    expected = transcriptions.polynomial_slope(alpha, points, columns({"x": X, "w": W}, "xw"), 2, 1)
    equation = "conditional" if textbook else "marginal"
    model = KernelIV(
        PolynomialKernel(2, 1), PolynomialKernel(3, 2), solver, equation=equation, penalty=PENALTY
    )
    actual = fit(model, first, outcome_data=second).marginal_effect(X, W)
    assert_close(actual, expected / (first["x"].std() if textbook else 1), 1e-7)


@unidentified
def test_gaussian_kernel_iv_agrees_across_solvers():
    d = setting("E", 150)
    dense, low_rank = (
        fit(
            KernelIV(GaussianKernel(), solver=solver, penalty=PENALTY, tolerance=1e-11), d
        ).marginal_effect(X, W)
        for solver in ("dense", "low-rank")
    )
    assert_close(low_rank, dense, 1e-5)


@pytest.mark.parametrize("cls", [PTSLS, NTSLS, KernelIV])
def test_textbook_forms_are_near_the_truth_on_setting_c(cls):
    fresh = setting("C", 5000, 99)
    errors = [squared_error(fit(cls(), setting("C", 100_000, seed)), fresh) for seed in range(5)]
    assert np.median(errors) < 0.005 * fresh["g"].var()


@pytest.mark.slow
@pytest.mark.parametrize("cls", [PTSLS, NTSLS, KernelIV])
def test_what_setting_a_does_to_each_form(cls):
    """The paper's form stays wrong at any size. The textbook form improves, but lags far behind."""
    fresh = setting("A", 5000, 99)

    def error(model, n):
        return np.median(
            [squared_error(fit(model, setting("A", n, seed)), fresh) for seed in range(5)]
        )

    with pytest.warns(IdentificationWarning):
        paper = error(cls(equation="marginal"), 400_000)
    textbook = error(cls(), 400_000)
    assert paper > 100
    assert textbook < error(cls(), 10_000) / 3
    assert textbook > 100 * error(ParametricCAPCE(), 400_000)
