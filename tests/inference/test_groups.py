"""Groups whose effect the data cannot show: rare, in one cluster, or missed by the instrument."""

import pickle

import numpy as np
import pandas as pd
import pytest

from fastcapce import RKHSCAPCE, IdentificationWarning, ParametricCAPCE, SieveCAPCE, load
from tests.helpers import assert_close, every_capce, fit_and_listen, holds

N = 2000
flexible = pytest.mark.parametrize("cls", [SieveCAPCE, RKHSCAPCE])


def grouped(seed, groups, slopes, moved=1.0):
    z, u, e = np.random.default_rng(seed).normal(size=(3, len(groups)))
    x = moved * z + u
    return pd.DataFrame({"y": slopes * x + u + e, "x": x, "z": z, "g": groups})


def with_rare_level(seed, count, slope):
    groups = np.where(np.arange(N) < count, "rare", np.resize(["a", "b"], N))
    return grouped(seed, groups, np.where(groups == "rare", slope, 1.0))


def at(*levels):
    return pd.DataFrame({"g": levels})


def by_level(cls):
    return cls(["1", "g"]) if cls is ParametricCAPCE else cls()


@pytest.mark.slow
@every_capce
@pytest.mark.parametrize("count", [2, 3, 5, 10])
def test_a_rare_level_is_named_and_its_interval_covers(cls, count):
    held, widths, model = [], [], by_level(cls)
    for seed in range(150 if cls is ParametricCAPCE else 30):
        heard = fit_and_listen(model, with_rare_level(seed, count, 2.0), covariates="g")
        assert any(f"g[rare] ({count} rows)" in str(warning) for warning in heard)
        held.append(holds(model.marginal_effect_interval(0, at("rare")), 2))
        widths.append(np.ptp(model.marginal_effect_interval(0, at("a"))))
    assert np.mean(held) >= 0.9
    assert np.median(widths) < 0.25


@flexible
@pytest.mark.parametrize("inference", ["analytic", "bootstrap"])
def test_a_borrowed_effect_is_as_unsure_as_its_own_rows_would_leave_it(cls, inference):
    """Errors of variance 2, and a first stage of variance 1, give 8 rows a standard error of ½."""
    d, model = with_rare_level(0, 8, 1.0), cls(inference=inference, n_bootstrap=200)
    fit_and_listen(model, d, covariates="g")
    width = np.ptp(model.marginal_effect_interval(0, at("rare")))
    assert 0.85 < width / (2 * 1.96 * 0.5) < 1.4
    assert np.ptp(model.effect_interval(at("rare"), t0=-1, t1=1)) == pytest.approx(2 * width, 0.1)
    assert np.ptp(model.marginal_ate_interval(0, at("rare"))) == pytest.approx(width, 0.02)
    assert np.ptp(model.marginal_ate_interval(d["x"], d[["g"]])) < width / 8


def by_state():
    states = np.arange(N) % 30
    return grouped(0, pd.Categorical(states), 1 + np.sin(states) / 4)


@every_capce
def test_a_level_that_is_a_cluster_gets_no_interval_and_no_test(cls):
    [warning] = fit_and_listen(model := by_level(cls), by_state(), covariates="g", clusters="g")
    assert isinstance(warning, IdentificationWarning)
    assert "one cluster alone" in str(warning)
    assert np.isinf(model.marginal_effect_interval(0, at(0, 11))).all()
    assert np.isinf(model.marginal_ate_interval(0, at(11))).all()
    assert model.diagnostics_.constant_in_covariates is None
    assert "rests on one row or cluster" in model.summary()


@flexible
def test_the_mean_of_many_such_levels_keeps_its_interval(cls):
    fit_and_listen(model := cls(), d := by_state(), covariates="g", clusters="g")
    bounds = model.marginal_ate_interval(d["x"], d[["g"]])
    assert holds(bounds, 1)
    assert np.ptp(bounds) < 0.5


def test_a_saved_model_withholds_the_same_intervals(tmp_path):
    fit_and_listen(model := SieveCAPCE(), d := by_state(), covariates="g", clusters="g")
    model.save(tmp_path / "model")
    loaded, everyone = load(tmp_path / "model"), (d["x"], d[["g"]])
    assert np.isinf(loaded.marginal_effect_interval(0, at(0, 11))).all()
    assert loaded.marginal_ate_interval(*everyone) == model.marginal_ate_interval(*everyone)


def half_moved(seed, n=N):
    on = np.arange(n) % 2 == 0
    return grouped(seed, np.where(on, "on", "off"), np.where(on, 1, 3), on)


@every_capce
@pytest.mark.parametrize("n", [N, 70_000])
def test_a_group_that_the_instrument_misses_is_named_and_unbounded(cls, n):
    heard = fit_and_listen(model := by_level(cls), d := half_moved(0, n), covariates="g")
    assert any("barely moves 'x' for g[off]." in str(warning) for warning in heard)
    for own in (model, pickle.loads(pickle.dumps(model))):
        widths = np.ptp(own.marginal_effect_interval(0, at("on", "off")), axis=0)
        assert np.isinf(widths).tolist() == [False, True]
    assert np.isinf(model.marginal_ate_interval(d["x"], d[["g"]])).all()
    assert_close(model.effect_interval(at("off"), t0=1, t1=1), np.zeros((2, 1)))
    assert "do not move the treatment in every group" in model.summary()


@flexible
def test_a_region_that_the_instrument_misses_is_named(cls):
    age = np.linspace(20, 70, 4000)
    heard = fit_and_listen(model := cls(), grouped(0, age, 1.0, age < 48), covariates="g")
    assert any("barely moves 'x' for g from 50 to 70." in str(warning) for warning in heard)
    assert np.isinf(model.marginal_effect_interval(0, [30, 60])[1]).tolist() == [False, True]


@every_capce
def test_a_first_stage_that_is_merely_uneven_is_not_warned_of(cls):
    groups = np.resize(list("abcd"), N)
    for seed in range(10):
        d = grouped(seed, groups, 1.0, np.resize([0.5, 1, 1.5, 2], N))
        assert not fit_and_listen(by_level(cls), d, covariates="g")
