"""The marginal P- and S-CAPCE estimators against the paper's formulas and figures."""

from unittest import mock

import numpy as np
import pytest

from fastcapce import IdentificationWarning, ParametricCAPCE, SieveCAPCE, kernels
from fastcapce._solvers.two_stage import TwoStage
from tests import transcriptions, twins
from tests.helpers import (
    WAGE_ROLES,
    WAGE_TERMS,
    assert_close,
    base_data,
    every_capce,
    fit,
    held_out,
    ignoring_identification,
    real_data,
    setting,
    unidentified,
)

TERMS, BOX = ["1", "w", "x"], [(-4, 4), (-2, 2)]


@pytest.fixture(scope="module")
def samples():
    first, second = setting("A", 430, 1), setting("A", 270, 2)
    arrays = first["x"], first["w"], first["z"], second["y"], second["z"]
    return {k: first[k] for k in "xwz"}, {k: second[k] for k in "yz"}, arrays


@pytest.mark.quick
@unidentified
@pytest.mark.parametrize(("zeta", "degree"), [(1.0, 2), (0.001, 2), (0.1, 4), (0.0, 3)])
def test_parametric_equals_the_formula(samples, zeta, degree):
    first, second, arrays = samples
    model = ParametricCAPCE(TERMS, penalty=zeta, instrument_degree=degree, z0=-1)
    fit(model, first, outcome_data=second)
    assert model.settings_["equation"] == "marginal"
    assert model.n_obs_ == (430, 270)
    assert_close(model.coef_, transcriptions.p_capce(*arrays, zeta=zeta, degree=degree))


@pytest.mark.quick
@unidentified
@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("degrees", [(2, 2), (1, 3)])
def test_sieve_equals_the_formula(samples, degrees, full):
    first, second, arrays = samples
    options = {"integration": "quadrature", "sobolev": "full" if full else "diagonal"}
    model = fit(
        SieveCAPCE(degrees, penalty=0.01, z0=-1, bounds=BOX, **options), first, outcome_data=second
    )
    expected = transcriptions.s_capce(
        *arrays, zeta=0.01, sobolev=twins.sobolev_quadrature, degrees=degrees, full=full
    )
    assert_close(model.coef_, expected)


@unidentified
def test_sieve_uses_the_public_monte_carlo_matrix(samples):
    first, second, arrays = samples
    model = fit(SieveCAPCE(penalty=0.1, z0=-1, bounds=BOX), first, outcome_data=second)
    assert_close(
        model.coef_, transcriptions.s_capce(*arrays, zeta=0.1, sobolev=kernels.sobolev_matrix)
    )


@unidentified
def test_one_sample_is_both_samples_and_z0_is_the_smallest():
    d = setting("C", 300)
    expected = transcriptions.p_capce(
        d["x"], d["w"], d["z"], d["y"], d["z"], zeta=1, z0=d["z"].min()
    )
    assert_close(fit(ParametricCAPCE(TERMS, equation="marginal", penalty=1), d).coef_, expected)


@unidentified
@pytest.mark.parametrize("seed", range(4))
def test_penalty_has_the_least_held_out_error(seed):
    d = setting("E", 400, seed)
    held = held_out(d, seed) > 0
    assert held.sum() == 100
    phi = np.column_stack([d["x"], d["w"] * d["x"], d["x"] ** 2 / 2])
    design, target, _ = transcriptions.first_stages(
        phi[held], d["z"][held], d["y"][held], d["z"][held], 2, -1
    )

    def solve(rows, zeta):
        return transcriptions.p_capce(*(d[k][rows] for k in "xwzyz"), zeta=zeta)

    best = min(
        [1, 0.1, 0.01, 0.001], key=lambda zeta: np.mean((target - design @ solve(~held, zeta)) ** 2)
    )
    model = fit(ParametricCAPCE(TERMS, equation="marginal", z0=-1, random_state=seed), d)
    assert model.settings_["penalty"] == best
    assert_close(model.coef_, solve(slice(None), best))


def wage_lines(coef):
    """Return the intercept and slope in educ at IQ 80, 100 and 120, shape (…, 2, 3)."""
    return coef.reshape(*coef.shape[:-1], 2, 3) @ np.vander([80, 100, 120], increasing=True).T


def wage_fit(**options):
    model = ParametricCAPCE(WAGE_TERMS, equation="marginal", z0=8, penalty=0.1, **options)
    with pytest.warns(
        IdentificationWarning, match='only 2 of the model\'s 6 .*equation="conditional"'
    ):
        return model.fit(real_data("wage2", "meduc"), **WAGE_ROLES)


def test_wage_application():
    expected = [[58.200, 90.937, 130.948], [-3.305, -5.159, -7.424]]
    np.testing.assert_allclose(wage_lines(wage_fit().coef_), expected, rtol=0, atol=5e-4)


def test_wage_bootstrap():
    lines = wage_lines(wage_fit(inference="bootstrap").bootstrap_coef_)
    # Both sides are means of 1,000 resamples.
    error = lines.std(axis=0) * np.sqrt(2 / 1000)
    assert (abs(lines.mean(axis=0) - [[60.4, 94.3, 135.8], [-3.5, -5.5, -7.9]]) < 3 * error).all()
    assert lines[:, 0, 1].std() == pytest.approx(65, rel=0.1)


def test_only_the_conditional_equation_identifies_the_interaction():
    errors = []
    for n in (10_000, 1_000_000):
        d = setting("C", n)
        d["y"] = d["y"] + 9 * d["w"] * d["x"]
        model = fit(ParametricCAPCE(TERMS), d)
        errors.append(np.sqrt(model.cov_[1, 1]))
        assert abs(model.coef_[1] - 10) < 3 * errors[-1]
    assert errors[1] < min(errors[0] / 7, 0.2)
    for degree in (2, 4):
        with pytest.warns(IdentificationWarning, match="only 2 of the model's 3"):
            fit(ParametricCAPCE(TERMS, equation="marginal", instrument_degree=degree), d)


@every_capce
def test_marginal_fits_with_covariates_warn(cls):
    with pytest.warns(IdentificationWarning, match="directions"):
        fit(cls(equation="marginal"))


def test_without_covariates_the_marginal_equation_is_identified_and_takes_controls():
    d = base_data(200_000)
    d["z"] = d["z"] + d["w"]  # Valid only given the control.
    d["y"] = d["y"] - d["x"] ** 2 - d["x"] * d["w"] + 2 * d["x"] + 3 * d["w"]
    for model in (ParametricCAPCE(equation="marginal"), SieveCAPCE(1, equation="marginal")):
        assert_close(fit(model, d, covariates=None, controls="w").coef_, [2, 0], 0.01)


def test_several_instruments_span_all_their_monomials():
    d, rng = setting("C", 400), np.random.default_rng(5)
    z = np.column_stack([d["z"], d["z"] + rng.normal(size=400)])

    def q(z):
        return np.column_stack([z**0, z, z**2, z[:, 0] * z[:, 1]])[:, 1:]

    phi, contrast = np.column_stack([d["x"], d["x"] ** 2 / 2]), q(z) - q(np.array([[0.0, 1.0]]))
    design, target = (contrast @ np.linalg.lstsq(q(z), values)[0] for values in (phi, d["y"]))
    expected = np.linalg.solve(2 * design.T @ design + np.eye(2), 2 * design.T @ target)
    with ignoring_identification():
        model = fit(
            ParametricCAPCE(equation="marginal", penalty=1, z0=[0, 1]),
            d,
            instrument=z,
            covariates=None,
        )
    assert_close(model.coef_, expected)


@pytest.mark.parametrize(("penalty", "shapes"), [(1, [2]), ("auto", [2, 3])])
def test_the_sieve_reduces_its_sums_once_and_its_folds_once(penalty, shapes):
    with mock.patch.object(TwoStage, "reduce", autospec=True, side_effect=TwoStage.reduce) as spy:
        fit(SieveCAPCE(1, equation="marginal", penalty=penalty), covariates=None)
    assert [call.args[1].treatment.ndim for call in spy.call_args_list] == shapes
