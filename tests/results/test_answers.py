"""A fitted model's tables and summaries."""

import numpy as np

from fastcapce import ParametricCAPCE, SieveCAPCE
from tests.helpers import answers, assert_close, base_data, every_estimator, fit


def test_results_are_copies():
    model = fit(SieveCAPCE())
    before = answers(model)
    model.coef_[:] = model.cov_[:] = 0
    np.testing.assert_array_equal(answers(model), before)


@every_estimator
def test_summaries_escape_names_in_html(cls):
    d = base_data()
    summary = fit(cls(), {**d, "<b>&": d["w"]}, covariates="<b>&").summary()
    assert "<b>&" in summary
    assert repr(summary) == str(summary)
    assert "&lt;b&gt;&amp;" in summary._repr_html_()
    assert "<b>" not in summary._repr_html_()


@every_estimator
def test_tidy_agrees_with_the_attributes(cls):
    model = fit(cls())
    table = model.tidy()
    assert table["term"].tolist() == model.term_names_.tolist()
    assert_close(table["estimate"], model.coef_, 1e-12)
    assert_close(table["std_error"], np.sqrt(np.diag(model.cov_)), 1e-12)
    assert_close(table["conf_high"] - table["estimate"], 1.959963985 * table["std_error"])


def test_first_stage_is_the_regression_of_the_treatment():
    d = base_data()
    curve = fit(ParametricCAPCE(), covariates=None).first_stage()
    assert_close(curve.treatment, np.polyval(np.polyfit(d["z"], d["x"], 2), curve.values))
