"""Every solver refuses a first stage that its rows cannot bear."""

import numpy as np
import pytest

from fastcapce import RKHSCAPCE, GaussianKernel, KernelIV, PolynomialKernel
from tests.helpers import base_data, both_equations, every_estimator, fit, unidentified

pytestmark = unidentified


@both_equations
@every_estimator
def test_a_first_stage_with_more_regressors_than_rows_is_refused(cls, equation):
    with pytest.raises(ValueError, match="12 usable rows, but this model needs at least 14"):
        fit(cls(equation=equation, instrument_degree=11), base_data(12), covariates=None)


@pytest.mark.parametrize("model", [RKHSCAPCE(equation="marginal"), KernelIV()], ids=repr)
@pytest.mark.parametrize("short", ["data", "outcome_data"])
def test_either_sample_may_be_too_small_for_a_kernel(model, short):
    tables = {"data": base_data(), "outcome_data": base_data(seed=1), short: base_data(10, 2)}
    model.set_params(instrument_kernel=PolynomialKernel(9))
    with pytest.raises(ValueError, match="10 usable rows, but this model needs at least 12"):
        fit(model, **tables, covariates=None)


def test_a_default_kernel_shrinks_to_the_rows_and_then_is_refused():
    """In z and three covariates, kernels of degree 3, 4 and 5 have 35, 70 and 126 features."""
    covariates = np.random.default_rng(1).normal(size=(200, 3))
    for n, most in ((200, 126), (100, 70), (37, 35)):
        model = fit(KernelIV(), base_data(n), covariates=covariates[:n])
        of_covariates_alone = {126: 56, 70: 35, 35: 20}[most]
        assert model.diagnostics_.n_instruments == most - of_covariates_alone
    with pytest.raises(ValueError, match="36 usable rows, but this model needs at least 37"):
        fit(KernelIV(), base_data(36), covariates=covariates[:36])


def test_landmarks_and_the_dense_solver_ask_for_no_more_rows():
    d = base_data(15)
    for kernel in (GaussianKernel(), PolynomialKernel(6)):
        dense = fit(KernelIV(kernel, kernel, "dense"), d)
        assert len(dense.coef_) == 15
    low_rank = fit(KernelIV(GaussianKernel(), penalty=0.1), d).marginal_effect(0, 0)
    dense = fit(KernelIV(GaussianKernel(), solver="dense", penalty=0.1), d).marginal_effect(0, 0)
    assert low_rank == pytest.approx(dense, rel=1e-4)
