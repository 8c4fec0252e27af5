"""The conditional equation: its algebra, its weights, and the accuracy of its defaults."""

import numpy as np
import pytest
from linearmodels.iv import IV2SLS

from benchmarks.designs.published import KREMER, kremer, level_error
from benchmarks.designs.suite import DESIGNS
from fastcapce import RKHSCAPCE, GaussianKernel, ParametricCAPCE, PolynomialKernel, SieveCAPCE
from fastcapce._features.basis import Prior
from fastcapce._solvers.marginal_likelihood import maximise
from fastcapce.simulation import grid, paper_design
from tests.helpers import W, X, answers, assert_close, base_data, every_capce, fit, mean_errors


def three_valued(n=600, seed=0):
    """Return data whose covariate has three values, so that the nuisance is exactly 1, w and w²."""
    d = base_data(n, seed)
    w = np.clip(d["w"].round(), -1, 1)
    x = d["x"] + (w - d["w"]) / 2
    d |= {"w": w, "x": x, "y": x**2 + x * w + (d["y"] - d["x"] ** 2 - d["x"] * d["w"])}
    nuisance = np.vander(w, 3)
    instruments = np.column_stack([nuisance * d["z"][:, None] ** p for p in (1, 2)])
    return d, nuisance, np.column_stack([x, x**2 / 2, x * w]), instruments


@pytest.mark.quick
def test_parametric_fit_is_two_stage_least_squares():
    d, *columns = three_valued()
    ours, theirs = fit(ParametricCAPCE(weighting="none"), d), IV2SLS(d["y"], *columns).fit()
    assert_close(ours.coef_, theirs.params.to_numpy()[3:])
    assert_close(ours.cov_, theirs.cov.to_numpy()[3:, 3:])


def test_rows_beyond_the_pilot_count_in_full():
    d, *columns = three_valued(70_001)
    ours, theirs = fit(ParametricCAPCE(weighting="none"), d), IV2SLS(d["y"], *columns).fit()
    assert_close(ours.coef_, theirs.params.to_numpy()[3:])
    assert_close(ours.cov_, theirs.cov.to_numpy()[3:, 3:])


def test_fixed_penalty_is_a_ridge_on_the_named_terms():
    d, nuisance, phi, instruments = three_valued()
    a = np.linalg.qr(np.column_stack([nuisance, instruments]))[0][:, 3:]
    design, target = a.T @ phi, a.T @ d["y"]
    expected = np.linalg.solve(design.T @ design + 50 * np.eye(3), design.T @ target)
    assert_close(fit(ParametricCAPCE(weighting="none", penalty=50), d).coef_, expected)


def test_two_samples_give_the_wald_ratio_with_both_samples_noise():
    first, second = base_data(700, 1), base_data(400, 2)

    def slope(z, values):
        centered = z - z.mean()
        beta = centered @ values / (centered @ centered)
        scores = centered * (values - values.mean() - beta * centered)
        return beta, scores @ scores / (centered @ centered) ** 2

    (pi, var_pi), (gamma, var_gamma) = (
        slope(first["z"], first["x"]),
        slope(second["z"], second["y"]),
    )
    for equation in ("conditional", "marginal"):
        model = ParametricCAPCE(["1"], instrument_degree=1, equation=equation, penalty=0)
        fit(model, first, covariates=None, outcome_data=second)
        assert_close(model.coef_, [gamma / pi])
        assert_close(model.cov_, [[(var_gamma + (gamma / pi) ** 2 * var_pi) / pi**2]])


@pytest.mark.parametrize("terms", [["x", "w"], ["w", "1", "x*w^2", "x"], ["x", "w", "x^2*w"]])
def test_coefficients_are_in_the_users_units_and_order(terms):
    d = base_data(3000)
    x, w = 12 + 2 * d["x"], 100 + 15 * d["w"]
    y = x**2 / 2 * 3 + x * w * 0.5 + w
    model = ParametricCAPCE(terms, instrument_degree=4).fit(
        outcome=y, treatment=x, instrument=d["z"], covariates=w
    )
    assert model.term_names_.tolist() == terms
    assert_close(model.coef_, [{"x": 3, "w": 0.5}.get(term, 0) for term in terms], 1e-7)


@pytest.mark.quick
@every_capce
def test_exact_data_are_fitted_exactly(cls):
    d = base_data(300)
    model = fit(cls(), d, outcome=d["x"] ** 2 + d["x"] * d["w"])
    assert_close(answers(model), np.tile(2 * X + W, (3, 1)), 1e-4)


@pytest.mark.parametrize(
    "model",
    [
        SieveCAPCE(basis="hermite"),
        SieveCAPCE(basis="bspline"),
        SieveCAPCE(2),
        SieveCAPCE((1, 3), "bspline"),
        SieveCAPCE(1, penalty=0),
        SieveCAPCE(penalty=1),
        SieveCAPCE(instrument_degree=2),
        RKHSCAPCE(PolynomialKernel(2, 1), PolynomialKernel(3, 1)),
        RKHSCAPCE(PolynomialKernel(2, 1), penalty=0),
        RKHSCAPCE(GaussianKernel(4.0), GaussianKernel()),
        RKHSCAPCE(solver="features"),
        RKHSCAPCE(solver="low-rank"),
    ],
    ids=repr,
)
def test_every_basis_finds_the_truth(model):
    errors = []
    for seed in range(5):
        fit(model, base_data(40_000, seed))
        errors += [
            model.marginal_effect(X, W) - 2 * X - W,
            model.effect(W, t0=0, t1=X) - X**2 - X * W,
        ]
    assert np.sqrt(np.mean(np.square(errors))) < 0.1


def test_evidence_is_maximised(monkeypatch):
    monkeypatch.setattr("fastcapce._solvers.marginal_likelihood._SETTLED", 1e-8)
    rng = np.random.default_rng(0)
    design, traits = rng.normal(size=(30, 8)), np.column_stack([np.ones(8), np.arange(8)])
    target = design @ (3 * 0.5 ** np.arange(8)) + rng.normal(size=30)
    prior = Prior(np.eye(8), traits, np.zeros(2), np.array([4.0, 1.0]))

    def loss(theta):
        covariance = design * np.exp(traits @ theta) @ design.T + np.eye(30)
        fit = target @ np.linalg.solve(covariance, target)
        return (np.linalg.slogdet(covariance)[1] + fit + ((theta / prior.spread) ** 2).sum()) / 2

    best = maximise(design, target, prior, None, np.inf)
    grid = [loss(np.array([a, b])) for a in np.linspace(-2, 5, 50) for b in np.linspace(-3, 1, 50)]
    assert loss(best.theta) <= min(grid)
    ridge = np.diag(np.exp(-traits @ best.theta))
    assert_close(best.mean, np.linalg.solve(design.T @ design + ridge, design.T @ target))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cls", "limits"),
    [
        (ParametricCAPCE, {"A": 0.05, "E": 0.01}),
        (SieveCAPCE, {"A": 2, "B": 45, "D": 8, "F": 8}),
        (RKHSCAPCE, {"A": 0.5, "B": 40, "D": 5, "F": 7}),
    ],
)
def test_defaults_are_accurate(cls, limits):
    for name, limit in limits.items():
        assert mean_errors(paper_design(name), {"it": cls()}, 10_000, 30)["it"] < limit, name


@pytest.mark.parametrize("name", KREMER)
def test_the_sieve_beats_the_published_errors(name):
    _, published = KREMER[name]
    [design] = grid(kremer, name=name).values()
    draws = (design(1000, np.random.default_rng(seed)) for seed in range(15))
    assert np.mean([level_error(SieveCAPCE().fit(**d.roles()), d) for d in draws]) < published


def weighted_and_not(cls):
    return {"auto": cls(), "none": cls(weighting="none")}


def test_weights_help_where_the_variance_changes():
    errors = mean_errors(paper_design("A"), weighted_and_not(ParametricCAPCE), 3000, 20)
    assert errors["auto"] < errors["none"] / 100


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("n", [200, 1000])
@pytest.mark.parametrize("name", ["heavy-tails", "skewed-columns", "mixed-covariates"])
def test_weights_never_ruin_a_fit_of_constant_variance(name, n):
    errors = mean_errors(DESIGNS[name], weighted_and_not(SieveCAPCE), n, 30)
    assert errors["auto"] < 1.25 * errors["none"]
