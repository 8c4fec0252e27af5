"""The adapter, against EconML itself."""

import numpy as np
import pandas as pd
import pytest
from econml.inference import BootstrapInference
from econml.iv.sieve import DPolynomialFeatures, SieveTSLS
from sklearn.preprocessing import PolynomialFeatures

from fastcapce import NotFittedError, ParametricCAPCE, SieveCAPCE
from fastcapce.econml import as_econml
from tests.helpers import W, X, assert_close, base_data
from tests.panels import panel, textbook


@pytest.mark.parametrize("y_shape", [(-1,), (-1, 1)])
@pytest.mark.parametrize("t_shape", [(-1,), (-1, 1)])
def test_one_script_runs_on_econml_and_on_the_adapter(y_shape, t_shape):
    def script(est):
        Z, covariates, controls, u = np.random.default_rng(0).normal(size=(4, 30_000, 1))
        T = Z + u / 2
        Y = T**2 + T * covariates + controls + u / 2
        est.fit(Y.reshape(y_shape), T.reshape(t_shape), Z=Z, X=covariates, W=controls)
        t, x = X.reshape(t_shape), W[:, None]
        return (
            est.effect(x, T0=0, T1=t),
            est.effect(x),
            est.marginal_effect(t, x),
            est.marginal_ate(t, x),
            est.ate(x, T0=0, T1=t),
        )

    featurizers = {f"{name}_featurizer": PolynomialFeatures(2) for name in "txz"}
    theirs = script(SieveTSLS(**featurizers, dt_featurizer=DPolynomialFeatures(2)))
    adapter = as_econml(SieveCAPCE())
    for ours, expected in zip(script(adapter), theirs, strict=True):
        assert_close(ours, expected, 0.03)
    t, x = X.reshape(t_shape), W[:, None]
    intervals = (
        adapter.effect_interval(x, T0=0, T1=t),
        adapter.marginal_effect_interval(t, x),
        adapter.marginal_ate_interval(t, x),
    )
    for (lower, upper), estimate in zip(
        intervals,
        (adapter.effect(x, 0, t), adapter.marginal_effect(t, x), adapter.marginal_ate(t, x)),
        strict=True,
    ):
        assert np.shape(lower) == np.shape(upper) == np.shape(estimate)
        assert np.all((lower <= estimate) & (estimate <= upper))


def test_the_adapter_fits_a_copy_and_passes_options_on():
    d, model = base_data(), ParametricCAPCE(n_bootstrap=20)
    adapter = as_econml(model)
    with pytest.raises(NotFittedError):
        adapter.effect()
    adapter.fit(d["y"], d["x"], Z=d["z"], groups=np.arange(500) // 5, inference="bootstrap")
    assert adapter.estimator_.settings_["covariance"] == "bootstrap, clustered"
    assert adapter.effect().shape == (1,)
    assert not hasattr(model, "coef_")


def test_the_adapter_absorbs_effects_and_clusters_two_ways():
    d = panel(years=12)
    direct = textbook(d, absorb=["unit", "firm"], clusters=["unit", "year"])
    groups = {"absorb": d[["unit", "firm"]], "groups": d[["unit", "year"]].to_numpy()}
    adapter = as_econml(direct).fit(d["y"], d["x"], Z=d["z"], **groups)
    np.testing.assert_allclose(adapter.effect_interval(), direct.effect_interval(t0=0, t1=1))


def inference_script(est, y_shape, t_shape, asked):
    Z, covariates, u = np.random.default_rng(0).normal(size=(3, 4000, 1))
    T = Z + u / 2
    Y = T**2 + T * covariates + u / 2
    bootstrap = BootstrapInference(60, n_jobs=1)
    est.fit(Y.reshape(y_shape), T.reshape(t_shape), Z=Z, X=covariates, inference=bootstrap)
    t, x = X.reshape(asked), W[:, None]
    points, errors, tables = [*est.ate_interval(x, T0=0, T1=1), est.marginal_effect(t, x)], [], []
    for rows in (est.effect_inference(x, T0=-2, T1=t), est.marginal_effect_inference(t, x)):
        points += [rows.point_estimate, *rows.conf_int(alpha=0.1)]
        errors += [rows.stderr, rows.var**0.5, 1 / rows.zstat(value=-9)]
        tables += [rows.summary_frame(), rows.summary_frame(alpha=0.1, decimals=5)]
        assert np.all(rows.pvalue(value=-9) < 0.01)
    for mean in (est.ate_inference(x, T0=-2, T1=t), est.marginal_ate_inference(t, x)):
        points += [mean.mean_point, *mean.conf_int_mean(), mean.std_point, mean.stderr_point]
        points += [*mean.percentile_point(), *mean.conf_int_point()]
        assert np.shape(mean.stderr_mean) == np.shape(mean.pvalue()) == np.shape(mean.zstat())
        assert "mean_point" in str(mean.summary())
        assert "ci_mean_lower" in str(mean)
    return points, errors, tables


@pytest.mark.slow
@pytest.mark.parametrize("y_shape", [(-1,), (-1, 1)])
@pytest.mark.parametrize("t_shape", [(-1,), (-1, 1)])
@pytest.mark.parametrize("asked", [(-1,), (-1, 1)])
def test_one_script_of_inference_runs_on_both(y_shape, t_shape, asked):
    featurizers = {f"{name}_featurizer": PolynomialFeatures(2) for name in "txz"}
    peer = SieveTSLS(**featurizers, dt_featurizer=DPolynomialFeatures(2))
    adapter = as_econml(ParametricCAPCE(["1", "x", "w", "x*w", "w^2", "x*w^2"], weighting="none"))
    ours, theirs = (inference_script(est, y_shape, t_shape, asked) for est in (adapter, peer))
    assert len(adapter.estimator_.bootstrap_coef_) == 60
    for own, its in zip(ours[0], theirs[0], strict=True):
        assert np.shape(own) == np.shape(its)
        np.testing.assert_allclose(own, its, atol=0.1)
    for own, its in zip(ours[1], theirs[1], strict=True):
        assert own.shape == its.shape
        np.testing.assert_allclose(own, its, rtol=0.5)
    for own, its in zip(ours[2], theirs[2], strict=True):
        pd.testing.assert_index_equal(own.index, its.index, exact=False)
        assert list(own) == list(its)
        np.testing.assert_allclose(
            own[["ci_lower", "ci_upper"]], its[["ci_lower", "ci_upper"]], atol=0.1
        )


@pytest.mark.parametrize("named", [False, True])
def test_names_are_econmls(named):
    d = pd.DataFrame(base_data()).assign(v=np.arange(500) % 7.0)
    Y, T, covariates = (own if named else own.to_numpy() for own in (d["y"], d["x"], d[["w", "v"]]))
    featurizers = {f"{name}_featurizer": PolynomialFeatures(1) for name in "txz"}
    ours, theirs = (
        [
            est.cate_feature_names(),
            est.cate_output_names(),
            est.cate_treatment_names(),
            est.cate_feature_names("ab"),
        ]
        for new in (
            as_econml(ParametricCAPCE()),
            SieveTSLS(**featurizers, dt_featurizer=DPolynomialFeatures(1)),
        )
        for est in [new.fit(Y, T, Z=d[["z"]], X=covariates)]
    )
    assert ours == theirs


def test_the_adapters_answers_are_the_estimators_own():
    d, x = base_data(), W.copy()
    adapter = as_econml(SieveCAPCE()).fit(d["y"][:, None], d["x"], Z=d["z"], X=d["w"])
    model, rows = adapter.estimator_, adapter.effect_inference(x, T0=-1, T1=X)
    x[:] = 0
    assert_close(adapter.predict(X, W), model.predict(X, W)[:, None])
    assert_close(np.squeeze(rows.conf_int(0.2)), model.effect_interval(W, t0=-1, t1=X, alpha=0.2))
    assert_close(
        adapter.ate_interval(W, T0=-1, T1=1), model.dose_response_interval(1, W, reference=-1)
    )
    lower, _ = model.effect_interval(W[1], t0=-1, t1=X[1])
    assert rows.pvalue(lower.item())[1] == pytest.approx(0.05)


def test_the_adapter_honours_a_subclasss_own_answers():
    class InPercent(ParametricCAPCE):
        def marginal_effect(self, treatment, covariates=None):
            return 100 * super().marginal_effect(treatment, covariates)

    d = base_data()
    own, plain = (
        as_econml(cls()).fit(d["y"], d["x"], Z=d["z"]).marginal_effect(X)
        for cls in (InPercent, ParametricCAPCE)
    )
    assert_close(own, 100 * plain)
