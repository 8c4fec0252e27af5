"""Small seeded versions of the coverage experiments, the bootstrap, and the diagnostics' tests."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.designs.clustered import clustered
from fastcapce import PTSLS, RKHSCAPCE, DataWarning, ParametricCAPCE, SieveCAPCE
from fastcapce.simulation import Study, paper_design, two_samples
from tests.helpers import (
    W,
    X,
    answers,
    assert_close,
    base_data,
    both_equations,
    every_capce,
    every_estimator,
    fit,
    setting,
    unidentified,
)


def coverage(design, model, n, runs):
    rows = Study({"design": design}, {"it": model}, [n], runs, test_size=500).run(n_jobs=1)
    assert rows["error"].isna().all()
    return rows["coverage"].mean()


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        paper_design("A"),
        paper_design("C"),
        paper_design("A", two_samples=True),
        clustered,
        two_samples(clustered),
    ],
)
def test_parametric_intervals_cover(design):
    assert 0.93 <= coverage(design, ParametricCAPCE(), 4000, 600) <= 0.97


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("name", "ABCDEF")
@pytest.mark.parametrize("cls", [SieveCAPCE, RKHSCAPCE])
def test_flexible_intervals_cover(cls, name):
    rows = Study({"it": paper_design(name)}, {"it": cls()}, [10_000], 25, test_size=500).run(1)
    assert rows["coverage"].mean() >= 0.9
    # These settings are far smoother than the prior allows for, so the intervals are generous.
    assert rows["width"].median() < 20 * rows["mse"].mean() ** 0.5


@pytest.mark.slow
@every_capce
def test_uniform_bands_hold_jointly(cls):
    x, w = (
        grid.ravel() for grid in np.meshgrid(np.linspace(-1.5, 1.5, 7), np.linspace(-0.75, 0.75, 5))
    )
    held = []
    for seed in range(60):
        model = fit(cls(), setting("E", 2000, seed))
        lower, upper = model.marginal_effect_interval(x, w, uniform=True)
        held.append(((lower <= 20 * x + w + 1) & (20 * x + w + 1 <= upper)).all())
    assert np.mean(held) >= 0.9
    ratios = (upper - lower) / np.ptp(model.marginal_effect_interval(x, w), axis=0)
    assert 1 < ratios.min() <= ratios.max() < 1.65  # Bonferroni's, for so many points.


def test_a_band_over_a_whole_line_is_scheffes():
    model = fit(ParametricCAPCE(), base_data(20_000), covariates=None)
    x = np.tan(np.linspace(-1.57, 1.57, 2001))
    with pytest.warns(match="far outside"):
        band, pointwise = (
            np.diff(model.marginal_effect_interval(x, uniform=u), axis=0) for u in (True, False)
        )
    np.testing.assert_allclose(
        band / pointwise * stats.norm.ppf(0.975), np.sqrt(-2 * np.log(0.05)), rtol=0.02
    )


@pytest.mark.quick
def test_intervals_follow_from_the_covariance():
    """No row of bounded columns stands out, so the correction is HC1's, for five coefficients."""
    n, rng = 3000, np.random.default_rng(0)
    (z, u, e), w = rng.uniform(-2, 2, (3, n)), rng.choice([-1.0, 1.0], n)
    d = {"y": z + u + e, "x": z + u / 2, "z": z, "w": w}
    model = fit(ParametricCAPCE(weighting="none"), d)
    critical = stats.t.ppf(0.95, n - 1) * (n / (n - 5)) ** 0.5

    def expected(gradients):
        error = np.sqrt(np.einsum("ji,jk,ki->i", gradients, model.cov_, gradients))
        return model.coef_ @ gradients + np.outer([0, -1, 1], critical * error)

    slope, change = np.array([X**0, X, W]), np.array([X - 2, (X**2 - 4) / 2, (X - 2) * W])
    assert_close(
        [model.marginal_effect(X, W), *model.marginal_effect_interval(X, W, alpha=0.1)],
        expected(slope),
    )
    assert_close(
        [model.effect(W, t0=2, t1=X), *model.effect_interval(W, t0=2, t1=X, alpha=0.1)],
        expected(change),
    )
    average = [model.marginal_ate(X, W), *model.marginal_ate_interval(X, W, alpha=0.1)]
    assert_close(average, expected(slope.mean(axis=1, keepdims=True))[:, 0])


@unidentified
@both_equations
@every_estimator
def test_effect_is_the_integral_of_the_marginal_effect(cls, equation):
    model = fit(cls(equation=equation))
    nodes, weights = np.polynomial.legendre.leggauss(300)
    assert_close(
        model.effect(0.5, t0=-1, t1=3),
        [2 * weights @ model.marginal_effect(1 + 2 * nodes, 0.5)],
        1e-6,
    )


@pytest.mark.slow
@unidentified
@pytest.mark.parametrize("sampling", ["rows", "clusters", "two samples"])
@both_equations
@every_estimator
def test_bootstrap_agrees_with_the_analytic_covariance(cls, equation, sampling):
    design = two_samples(clustered) if sampling == "two samples" else clustered
    roles = design(12_000, np.random.default_rng(0)).roles()
    if sampling == "rows":
        del roles["clusters"]
    if equation == "marginal":  # Without the covariate it is identified, so both methods apply.
        del roles["covariates"]
    options = {"equation": equation, "n_bootstrap": 400}
    w = W if equation == "conditional" else None
    analytic, resampled = (
        answers(cls(inference=kind, **options).fit(**roles), w=w)
        for kind in ("analytic", "bootstrap")
    )
    np.testing.assert_array_equal(analytic[0], resampled[0])
    np.testing.assert_allclose(resampled[2] - resampled[1], analytic[2] - analytic[1], rtol=0.3)


@unidentified
@pytest.mark.parametrize(
    "model",
    [
        ParametricCAPCE(equation="marginal", penalty=30),
        PTSLS(equation="marginal", penalty=30),
        PTSLS(penalty=30),
    ],
    ids=repr,
)
def test_a_penalised_covariance_is_the_infinitesimal_jackknife(model):
    d, step = base_data(60), 1e-6
    influence = np.array([fit(model, d, weights=1 + step * row).coef_ for row in np.eye(60)]) / step
    influence -= influence.mean(axis=0)
    assert_close(fit(model, d).cov_, influence.T @ influence, 1e-4)


@pytest.mark.quick
@both_equations
def test_a_replicate_is_the_fit_on_resampled_rows(equation):
    d, options = (
        base_data(200),
        {"equation": equation, "penalty": 0, "instrument_degree": 2},
    )
    options |= {"z0": 0} if equation == "marginal" else {}
    model = fit(
        ParametricCAPCE(inference="bootstrap", n_bootstrap=3, **options), d, covariates=None
    )
    picks = np.random.default_rng([0, 0, 1]).integers(200, size=(3, 200))
    expected = [
        fit(ParametricCAPCE(**options), {k: v[rows] for k, v in d.items()}, covariates=None).coef_
        for rows in picks
    ]
    assert_close(model.bootstrap_coef_, expected)
    assert_close(model.cov_, np.cov(np.transpose(expected)))


@unidentified
@both_equations
@every_estimator
def test_resamples_that_lose_a_rare_instrument_are_counted(cls, equation):
    d = base_data()
    d["z"] = 1.0 * (np.arange(500) < 2)
    d["x"] = d["x"] + 20 * d["z"]
    with pytest.warns(DataWarning, match=r"\d+ of 200 bootstrap resamples failed"):
        model = fit(
            cls(equation=equation, inference="bootstrap", n_bootstrap=200), d, covariates=None
        )
    failures = model.diagnostics_.bootstrap_failures
    assert failures == pytest.approx(200 * np.exp(-2), abs=15)
    assert len(model.bootstrap_coef_) == 200 - failures
    assert np.isfinite(answers(model, w=None)).all()
    assert "Failed resamples" in model.summary()


def rejections(cls, outcome, runs):
    rates = []
    for seed in range(runs):
        z, w, u, e = np.random.default_rng(seed).normal(size=(4, 1000))
        x = z + w / 2 + u
        report = (
            cls()
            .fit(outcome=outcome(x, w, z) + u + e, treatment=x, instrument=z, covariates=w)
            .diagnostics_
        )
        tests = (
            report.constant_in_treatment,
            report.constant_in_covariates,
            report.overidentification,
        )
        rates.append([test is not None and test.p_value < 0.05 for test in tests])
    return np.mean(rates, axis=0)


@pytest.mark.slow
@every_capce
def test_the_models_tests_hold_their_size(cls):
    rates = rejections(cls, lambda x, w, z: 2 * x + w, 300 if cls is ParametricCAPCE else 60)
    assert (rates <= 0.1).all()
    assert cls is not ParametricCAPCE or (rates >= 0.02).all()


@every_capce
def test_the_models_tests_have_power(cls):
    assert rejections(cls, lambda x, w, z: x**2 / 2, 10)[0] == 1
    assert rejections(cls, lambda x, w, z: x * w / 2, 10)[1] == 1


def test_overidentification_finds_an_invalid_instrument():
    assert rejections(ParametricCAPCE, lambda x, w, z: x + z * w**2 / 2, 10)[2] == 1


@every_estimator
def test_inference_can_be_skipped(cls):
    model = fit(cls(inference=None))
    assert model.cov_ is None
    assert list(model.tidy()) == ["term", "estimate"]
    assert "First-stage F" in model.summary()
    np.testing.assert_array_equal(model.coef_, fit(cls()).coef_)
    with pytest.raises(ValueError, match="inference is None"):
        model.marginal_effect_interval(X, W)
