"""Groups whose effect the data cannot show: rare, in one cluster, or missed by the instrument."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

from fastcapce import PTSLS, RKHSCAPCE, IdentificationWarning, ParametricCAPCE, SieveCAPCE, load
from tests.helpers import (
    CAPCE,
    assert_close,
    every_capce,
    every_estimator,
    fit_and_listen,
    holds,
    two_stage,
)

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


@pytest.mark.long
@pytest.mark.slow
@every_capce
@pytest.mark.parametrize("count", [2, 3, 5, 10])
def test_a_rare_level_is_named_and_its_interval_covers(cls, count):
    held, widths, own_widths, model = [], [], [], by_level(cls)
    for seed in range(150 if cls is ParametricCAPCE else 30):
        heard = fit_and_listen(model, with_rare_level(seed, count, 2.0), covariates="g")
        assert any(f"g[rare] ({count} rows)" in str(warning) for warning in heard)
        held.append(holds(bounds := model.marginal_effect_interval(0, at("rare")), 2))
        own_widths.append(np.ptp(bounds))
        widths.append(np.ptp(model.marginal_effect_interval(0, at("a"))))
    assert np.mean(held) >= 0.9
    assert count < 10 or np.median(own_widths) < 2 * 4 * (2 / count) ** 0.5  # Twice the ideal.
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
    start = re.search(r"barely moves 'x' for g from (\S+) to 70\.", str(heard[0]))[1]
    assert float(start) == pytest.approx(48, abs=3)
    assert np.isinf(model.marginal_effect_interval(0, [30, 60])[1]).tolist() == [False, True]


@every_capce
def test_a_first_stage_that_is_merely_uneven_is_not_warned_of(cls):
    groups = np.resize(list("abcd"), N)
    for seed in range(10):
        d = grouped(seed, groups, 1.0, np.resize([0.5, 1, 1.5, 2], N))
        assert not fit_and_listen(by_level(cls), d, covariates="g")


def partly_moved(seed, moved, n=3000):
    z, w, v, u, e = np.random.default_rng(seed).normal(size=(5, n))
    x = z * moved(w, v) + u
    return {"y": x * (2 - moved(w, v)) + u + e, "x": x, "z": z, "w": w, "v": v}


@every_estimator
@pytest.mark.parametrize(
    ("moved", "named"),
    [
        (lambda w, v: w + v > 0, "rows with low w and low v"),
        (lambda w, v: w > 0, "w from"),
        (lambda w, v: w * v > 0, "rows with certain values of w"),
    ],
    ids=["oblique", "half", "quadrants"],
)
def test_unmoved_rows_in_any_direction_are_named_with_their_share(cls, moved, named):
    heard = fit_and_listen(model := cls(), partly_moved(0, moved), covariates=["w", "v"])
    [message] = [str(warning) for warning in heard if "barely moves" in str(warning)]
    assert f"for {named}" in message
    assert 40 <= int(re.search(r"about (\d+)% of the rows", message)[1]) <= 60
    assert np.isinf(model.average_effect_.upper) == (cls in CAPCE)


def test_a_region_survives_saving_and_leaves_the_other_rows_their_intervals(tmp_path):
    d = partly_moved(0, lambda w, v: w + v > 0, 20_000)
    fit_and_listen(model := ParametricCAPCE(), d, covariates=["w", "v"])
    model.save(tmp_path / "model")
    table = load(tmp_path / "model").effect_by(d, d["w"] + d["v"] > 0).table
    assert np.isinf(table["upper"]).tolist() == [True, False]
    assert table["lower"][True] < 1 < table["upper"][True] < 1.1


def test_a_constant_effect_is_warned_of_unmoved_rows_and_keeps_its_interval():
    [warning] = fit_and_listen(model := two_stage(), half_moved(0), covariates="g")
    assert "g[off]. Those are about 50% of the rows" in str(warning)
    assert np.isfinite(model.average_effect_).all()


@pytest.mark.parametrize("cls", [*CAPCE, PTSLS])
@pytest.mark.parametrize(("level", "count"), [("a", 1), ("x", 1), ("x", 4)])
def test_a_level_that_shows_nothing_does_not_move_the_average(cls, level, count):
    d = grouped(0, np.where(np.arange(N) < count, level, np.resize(list("bcdef"), N)), 1.0)
    d.loc[: count - 1, "z"] = 0.5
    heard = fit_and_listen(model := cls(), d, covariates="g")
    assert any(f"g[{level}] ({count} row" in str(warning) for warning in heard)
    assert model.average_effect_.estimate == pytest.approx(1, abs=0.1)
    assert holds(model.marginal_effect_interval(0, at(level)), 1)


@pytest.mark.parametrize("column", ["x", "y", "z", "w", "c"])
@pytest.mark.parametrize("scale", [1e-90, 1e90])
def test_a_region_and_the_groups_beside_it_do_not_depend_on_units(column, scale):
    d = partly_moved(0, lambda w, v: w > -0.7, 1500)
    d["c"], labels, found = d["z"] + d["v"], d["w"] > 0, []
    for own in (d, d | {column: d[column] * scale}):
        heard = fit_and_listen(model := SieveCAPCE(), own, covariates="w", controls="c")
        [share] = re.findall(r"about (\d+)% of the rows", str(heard))
        found.append([int(share), model.effect_by(own, labels).table["p_value"][True]])
        found[-1].append(model.diagnostics_.constant_in_covariates.p_value)
    assert found[1] == pytest.approx(found[0], rel=1e-3)
