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
    assert_close(table["conf_high"] + table["conf_low"], 2 * table["estimate"])
    assert (table["conf_high"] - table["estimate"] >= 1.9599 * table["std_error"]).all()


@every_estimator
def test_a_terms_interval_reaches_zero_at_its_p_value(cls):
    model = fit(cls())
    row = (model.tidy()["p_value"] - 0.3).abs().argmin()
    term = model.tidy(alpha=model.tidy()["p_value"][row]).iloc[row]
    assert min(abs(term.conf_low), abs(term.conf_high)) < 1e-4 * abs(term.estimate)


def test_first_stage_is_the_regression_of_the_treatment():
    d = base_data()
    curve = fit(ParametricCAPCE(), covariates=None).first_stage()
    assert_close(curve.treatment, np.polyval(np.polyfit(d["z"], d["x"], 2), curve.values))
