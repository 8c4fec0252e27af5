"""A large fit gives splines to the covariates that show a need, and misses none that has one."""

import numpy as np
import pytest

from fastcapce import RKHSCAPCE, SieveCAPCE
from tests.helpers import holds

N = 30_000


def roles(slope, n=N, d=4, level=lambda w: 0, strength=lambda w: 1, confounding=1):
    rng = np.random.default_rng(0)
    w, (z, u, e) = rng.normal(size=(n, d)), rng.normal(size=(3, n))
    x = strength(w) * z + u
    y = x * slope(w) + level(w) + confounding * u + e
    return {"outcome": y, "treatment": x, "instrument": z, "covariates": w}


def splined(model):
    names = [name for name in model.term_names_ if "B1/" in name]
    return {f"w{j}" for j in range(1, 5) if any(f"(w{j})" in name for name in names)}


def bump(w):
    return 1 + np.exp(-8 * (w[:, 1] - 0.5) ** 2)


def error(model, slope):
    w = np.random.default_rng(1).uniform(-2, 2, (500, 4))
    return np.sqrt(np.mean((model.marginal_effect(0.0, w) - slope(w)) ** 2))


@pytest.mark.parametrize("cls", [SieveCAPCE, RKHSCAPCE])
def test_only_a_modifier_gets_splines_and_its_shape_is_found(cls):
    model = cls().fit(**roles(bump, level=lambda w: np.sin(3 * w[:, 3])))
    assert splined(model) == {"w2"}
    assert "refined" not in model.settings_
    assert error(model, bump) < 0.06  # The bump's own spread is 0.3.


def test_a_modifier_that_is_constant_within_absorbed_units_is_found():
    given, unit = roles(lambda w: 1), np.arange(N) // 6
    w = given["covariates"]
    w[:, 1] = w[unit, 1]
    given["outcome"] += given["treatment"] * (bump(w) - 1) + 5 * np.sin(unit)
    model = SieveCAPCE().fit(**given, absorb=unit, clusters=unit, weights=1.0 + unit % 3)
    assert splined(model) == {"w2"}
    assert error(model, bump) < 0.06


def test_a_sample_within_the_pilot_keeps_them_all():
    assert splined(SieveCAPCE().fit(**roles(bump, n=10_000))) == {"w1", "w2", "w3", "w4"}


def test_growth_finds_a_modifier_that_a_crude_fit_hides():
    def faint(w):
        return 1 + 0.15 * np.cos(4 * w[:, 2])

    model = SieveCAPCE().fit(**roles(faint, level=lambda w: 30 * np.sin(3 * w[:, 0])))
    assert "effect(w3)" in model.settings_["refined"]
    assert error(model, faint) < 0.05  # Without it, 0.11.


def test_an_interval_allows_for_a_faint_effect_of_an_inactive_covariate():
    model = SieveCAPCE().fit(**roles(lambda w: 1 + 0.01 * w[:, 2]))
    lower, upper = model.marginal_effect_interval(0.0, [[0, 0, 0, 0], [0, 0, 3, 0]])
    assert not splined(model)
    assert holds((lower, upper), np.array([1, 1.03])).all()
    assert np.diff(upper - lower) > 0


def test_a_covariate_that_changes_the_first_stage_keeps_its_instruments():
    plain, varying = (
        SieveCAPCE().fit(**roles(lambda w: 1, strength=strength, confounding=0))
        for strength in (lambda w: 1, lambda w: 1 + np.sin(3 * w[:, 0]) / 2)
    )
    assert not splined(varying)
    assert varying.diagnostics_.n_instruments > plain.diagnostics_.n_instruments + 15
