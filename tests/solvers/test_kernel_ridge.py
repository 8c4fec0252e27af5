"""The three kernel solvers against the dense formula, and against each other."""

import itertools
import tracemalloc

import numpy as np
import pytest

from fastcapce import RKHSCAPCE, GaussianKernel, PolynomialKernel
from tests import transcriptions
from tests.helpers import (
    W,
    X,
    assert_close,
    base_data,
    both_equations,
    fit,
    held_out,
    setting,
    unidentified,
)

pytestmark = unidentified
PENALTY = {"lambda1": 0.1, "lambda2": 0.01, "lambda3": 2.0, "xi": 0.5}
QUERIES = np.column_stack([X, W]) / 3


@pytest.fixture(scope="module")
def samples():
    first, second = setting("E", 130, 1), setting("E", 90, 2)
    first |= {"x": first["x"] / 3, "w": first["w"] / 2}  # Keeps degree 5 well conditioned.
    arrays = (
        np.column_stack([first["x"], first["w"]]),
        first["z"][:, None],
        second["y"],
        second["z"][:, None],
    )
    return first, {k: second[k] for k in "yz"}, (*arrays, np.array([[-1.0]]))


def slopes(samples, *kernels, **options):
    model = RKHSCAPCE(*kernels, z0=-1, **{"penalty": PENALTY, **options})
    return fit(model, samples[0], outcome_data=samples[1]).marginal_effect(*QUERIES.T)


@pytest.mark.parametrize("solver", ["features", "dense"])
@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.quick), 3, 4, 5])
def test_polynomial_kernels_equal_the_formula(samples, solver, degree):
    kernels = transcriptions.polynomial(degree, 1.5), transcriptions.polynomial(6 - degree, 1)
    alpha = transcriptions.rkhs_capce(*kernels, *samples[2], **PENALTY)
    expected = transcriptions.polynomial_slope(alpha, samples[2][0], QUERIES, degree, 1.5)
    actual = slopes(samples, PolynomialKernel(degree, 1.5), PolynomialKernel(6 - degree, 1), solver)
    assert_close(actual, expected, 1e-7)


def test_low_rank_approaches_dense_which_equals_the_formula(samples):
    alpha = transcriptions.rkhs_capce(
        transcriptions.gaussian([0.7, 0.4]), transcriptions.gaussian(0.5), *samples[2], **PENALTY
    )
    expected = transcriptions.gaussian_slope(alpha, samples[2][0], QUERIES, [0.7, 0.4])
    kernels = GaussianKernel([0.7, 0.4]), GaussianKernel(0.5)
    assert_close(slopes(samples, *kernels, "dense"), expected, 1e-7)
    tolerances = (1e-2, 1e-5, 1e-8, 1e-11)
    gaps = [
        abs(slopes(samples, *kernels, "low-rank", tolerance=t) / expected - 1).max()
        for t in tolerances
    ]
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[-1] < 1e-6


@pytest.mark.parametrize("penalty", [{**PENALTY, "lambda3": 0}, {**PENALTY, "xi": 0}, 0.3])
def test_solvers_agree_with_weights_and_zero_penalties(penalty):
    d = setting("E", 150)
    d["weight"] = np.random.default_rng(0).integers(1, 4, 150)
    repeated = {name: np.repeat(column, d["weight"]) for name, column in d.items()}

    def run(solver, data, **roles):
        model = RKHSCAPCE(
            PolynomialKernel(2), PolynomialKernel(), solver, equation="marginal", penalty=penalty
        )
        return fit(model, data, **roles).marginal_effect(X, W)

    for solver in ("features", "dense"):
        assert_close(run(solver, d, weights="weight"), run("features", repeated), 1e-7)


@pytest.mark.parametrize("equation", ["marginal", "conditional"])
@pytest.mark.parametrize(
    ("solver", "kernel"),
    [
        ("features", PolynomialKernel(2)),
        ("dense", PolynomialKernel(2)),
        ("low-rank", GaussianKernel(2.0)),
        ("dense", GaussianKernel(2.0)),
    ],
)
def test_the_effect_of_a_square_is_its_derivative(solver, kernel, equation):
    x = np.random.default_rng(0).uniform(-2, 2, 200)
    penalty = {"lambda1": 1e-9, "lambda2": 1e-9, "lambda3": 1e-9, "xi": 1e-9}
    model = RKHSCAPCE(
        kernel,
        kernel,
        solver,
        equation=equation,
        penalty=penalty if equation == "marginal" else "auto",
    )
    model.fit(outcome=x**2, treatment=x, instrument=x)
    np.testing.assert_allclose(model.marginal_effect(X), 2 * X, atol=0.01)
    np.testing.assert_allclose(model.effect(t0=0, t1=X), X**2, atol=0.01)


def test_the_search_refits_its_choice_on_all_rows():
    d = setting("E", 300)
    chosen = fit(RKHSCAPCE(equation="marginal"), d)
    settings = chosen.settings_
    assert settings["solver"] == "features"
    assert settings["penalty"]["xi"] in (1, 10, 100)
    fixed = RKHSCAPCE(
        settings["kernel"],
        settings["instrument_kernel"],
        equation="marginal",
        penalty=settings["penalty"],
    )
    assert_close(chosen.marginal_effect(X, W), fit(fixed, d).marginal_effect(X, W), 1e-7)
    dense = fit(RKHSCAPCE(solver="dense", equation="marginal"), d)
    assert {**dense.settings_, "solver": "features"}.items() <= settings.items()


def test_the_search_minimises_the_held_out_errors():
    d = setting("E", 200, 3)
    held = held_out(d, 0) > 0
    points, z, y, z0 = (
        np.column_stack([d["x"], d["w"]]),
        d["z"][:, None],
        d["y"],
        np.array([[-1.0]]),
    )
    k, kz, grid = (
        transcriptions.polynomial(2, 1),
        transcriptions.polynomial(3, 1),
        (1, 0.1, 0.01, 0.001),
    )

    def smoother(rows, at, ridge):
        return np.linalg.solve(
            kz(z[rows], z[rows]) + rows.sum() * ridge * np.eye(rows.sum()), kz(z[rows], at)
        )

    def feature_error(ridge):
        p = smoother(~held, z[held], ridge)
        return np.trace(
            p.T @ k(points[~held], points[~held]) @ p - 2 * k(points[held], points[~held]) @ p
        )

    best = {"lambda1": min(grid, key=feature_error)}
    best["lambda2"] = min(
        grid, key=lambda r: ((y[held] - y[~held] @ smoother(~held, z[held], r)) ** 2).sum()
    )

    def second_error(pair):
        train = points[~held], z[~held], y[~held], z[~held], z0
        alpha = transcriptions.rkhs_capce(k, kz, *train, **best, lambda3=pair[0], xi=pair[1])
        # The held-out first stages keep the training rows' penalty N·λ.
        of_terms, of_y = (
            smoother(held, z[held], 3 * r) - smoother(held, z0, 3 * r) for r in best.values()
        )
        return ((y[held] @ of_y - alpha @ k(points[~held], points[held]) @ of_terms) ** 2).sum()

    lambda3, xi = min(itertools.product((100, 10, 1), repeat=2), key=second_error)
    model = fit(
        RKHSCAPCE(PolynomialKernel(2, 1), PolynomialKernel(3, 1), equation="marginal", z0=-1), d
    )
    assert model.settings_["penalty"] == {**best, "lambda3": lambda3, "xi": xi}


def test_auto_is_dense_when_features_outnumber_rows():
    d = base_data(60)
    w = np.random.default_rng(1).normal(size=(60, 12)) / 4
    model = RKHSCAPCE(PolynomialKernel(5), PolynomialKernel(), equation="marginal", penalty=1)
    assert fit(model, d, covariates=w).settings_["solver"] == "dense"


def test_dense_keeps_at_most_four_square_arrays():
    model = RKHSCAPCE(
        GaussianKernel(), GaussianKernel(), "dense", equation="marginal", penalty=PENALTY
    )
    fit(model, base_data(50))
    tracemalloc.start()
    try:
        fit(model, base_data(1100))
        assert tracemalloc.get_traced_memory()[1] < 4 * 8 * 1100**2
    finally:
        tracemalloc.stop()


def test_dense_gets_its_intervals_from_the_bootstrap():
    d, options = setting("E", 120), {"equation": "marginal", "penalty": {**PENALTY, "lambda3": 0}}
    kernels = PolynomialKernel(2), PolynomialKernel()
    with pytest.raises(ValueError, match=r'dense solver .* inference="bootstrap"'):
        fit(RKHSCAPCE(*kernels, "dense", **options), d).marginal_effect_interval(X, W)
    dense, features = (
        np.diff(
            fit(
                RKHSCAPCE(*kernels, solver, inference="bootstrap", n_bootstrap=600, **options), d
            ).marginal_effect_interval(X, W),
            axis=0,
        )
        for solver in ("dense", "features")
    )
    np.testing.assert_allclose(dense, features, rtol=0.25)


@both_equations
def test_dense_checks_its_memory_once(equation, monkeypatch):
    checked = []
    monkeypatch.setattr("fastcapce._checks.memory", lambda what, *_: checked.append(what))
    fit(RKHSCAPCE(PolynomialKernel(2), solver="dense", equation=equation), base_data(100))
    assert checked.count("the dense solver on 100 rows") == 1
