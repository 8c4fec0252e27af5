"""scikit-learn's conventions, the EconML adapter, summaries and plots."""

import inspect

import numpy as np
import pandas as pd
import pytest
from econml.iv.sieve import DPolynomialFeatures, SieveTSLS
from matplotlib import pyplot
from sklearn.base import clone
from sklearn.preprocessing import PolynomialFeatures

from fastcapce import IdentificationWarning, NotFittedError, ParametricCAPCE, SieveCAPCE
from fastcapce.econml import as_econml
from fastcapce.plots import plot_effect, plot_first_stage, plot_surface
from tests.helpers import W, X, answers, assert_close, base_data, every_estimator, fit
from tests.panels import panel, textbook


@every_estimator
def test_scikit_learn_conventions(cls):
    model = fit(cls(n_threads=1))
    assert repr(model) == f"{cls.__name__}(n_threads=1)"
    assert set(model.get_params()) == set(inspect.signature(cls).parameters)
    twin = clone(model)
    assert twin.get_params() == model.get_params()
    assert not hasattr(twin, "coef_")
    np.testing.assert_array_equal(answers(fit(twin)), answers(model))
    assert twin.set_params(missing="drop") is twin
    assert twin.missing == "drop"
    with pytest.raises(ValueError, match="Did you mean 'missing'"):
        twin.set_params(mising="drop")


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


@pytest.fixture
def frame():
    yield (
        pd.DataFrame(base_data())
        .set_axis(["pay $ in $", "dose", "offer", "_age"], axis=1)
        .assign(site=["a", "b", "b", "c"] * 125)
    )
    pyplot.close("all")


NAMED = {
    "outcome": "pay $ in $",
    "treatment": "dose",
    "instrument": "offer",
    "covariates": ["_age", "site"],
}


@every_estimator
def test_the_effect_plot_draws_the_models_numbers(cls, frame):
    model, given = cls().fit(frame, **NAMED), pyplot.subplots()[1]
    ax = plot_effect(model, {"_age": [-1.0, 1.0]}, ax=given)
    assert ax is given
    assert (ax.get_xlabel(), ax.get_ylabel()) == (
        "dose",
        r"Effect on pay \$ in \$ per unit of dose",
    )
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == [
        "_age = -1",
        "_age = 1",
    ]
    x, y = ax.lines[1].get_data()
    assert_close(y, model.marginal_effect(x, {"_age": 1, "site": "b"}))
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(
        model.marginal_effect_interval(x, {"_age": 1, "site": "b"})[1].max()
    )
    ax.figure.canvas.draw()


def test_an_unbounded_band_fills_the_plot():
    d = base_data(2000)
    moved = np.arange(2000) % 2
    d |= {"g": moved, "x": d["x"] - d["z"] * (1 - moved), "y": d["w"]}
    with pytest.warns(IdentificationWarning, match="barely moves"):
        model = fit(SieveCAPCE(), d, covariates="g")
    ax = plot_effect(model, {"g": 0})
    ax.figure.canvas.draw()
    shaded = ax.collections[1]
    corners = shaded.get_transform().transform(shaded.get_paths()[0].vertices)
    assert_close([corners[:, 1].min(), corners[:, 1].max()], ax.bbox.intervaly)


def test_surface_and_first_stage_plots(frame):
    model = SieveCAPCE(inference=None).fit(frame, **NAMED)
    surface, first = plot_surface(model), plot_first_stage(model)
    assert (surface.get_xlabel(), surface.get_ylabel().strip()) == ("dose", "_age")
    assert (first.get_xlabel(), first.get_ylabel()) == ("offer", "Mean dose")
    assert_close(first.lines[0].get_ydata(), model.first_stage().treatment)
    assert len(plot_effect(model).collections) == 1  # The data's strip, and no band.
    with pytest.raises(ValueError, match="Did you mean '_age'"):
        plot_effect(model, {"age": 1})
    with pytest.raises(ValueError, match="numeric covariate 'site'"):
        plot_surface(model, "site")
