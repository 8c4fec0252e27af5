"""Two samples whose instruments have different levels, ranges and laws."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from fastcapce import PTSLS, RKHSCAPCE, DataWarning, IdentificationWarning, SieveCAPCE
from tests.helpers import every_estimator, fit, holds, seeds, two_stage

LAWS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "wide": lambda rng, n: 10 * rng.normal(size=n),
    "narrow": lambda rng, n: 0.3 * rng.normal(size=n),
    "shifted": lambda rng, n: 3 + rng.normal(size=n),
    "skewed": lambda rng, n: rng.exponential(size=n),
    "binary": lambda rng, n: 1.0 * (rng.random(n) < 0.3),
    "constant": lambda rng, n: np.full(n, 2.0),
}
laws, levels = st.sampled_from(list(LAWS)), st.sets(st.integers(0, 7), min_size=1)


def sample(rng, n, present=range(8), law="normal", of_control="normal", link=0.0):
    g, (u, e) = rng.choice(sorted(present), n), rng.normal(size=(2, n))
    z, c = LAWS[law](rng, n), LAWS[of_control](rng, n)
    z = z + link * g * (law != "constant")
    x = g / 2 + z + c + u
    return pd.DataFrame(
        {"g": [f"level {k}" for k in g], "z": z, "c": c, "x": x, "y": 0.7 * x + c + u + e}
    )


def by_hand(first, second):
    """Regress y on the first stage's fit, the control, and whatever the first sample cannot fit."""
    both = pd.get_dummies(pd.concat([first, second])[["g", "z", "c"]], dtype=float).to_numpy()
    one, two = np.split(both, [len(first)])
    _, values, vectors = np.linalg.svd(one, full_matrices=False)
    unseen = two @ vectors[values < 1e-9 * values[0]].T
    others = np.column_stack([np.ones(len(second)), second.c, unseen])
    fitted = two @ np.linalg.lstsq(one, first.x, 1e-9)[0]
    left = fitted - others @ np.linalg.lstsq(others, fitted, 1e-9)[0]
    return left @ second.y / (left @ left) if left @ left > 1 else None


@given(seeds, levels, levels, st.tuples(laws, laws), st.tuples(laws, laws), st.booleans())
def test_the_linear_fit_is_the_hand_formula(seed, of_first, of_second, of_z, of_c, linked):
    assume(of_first & of_second)
    rng = np.random.default_rng(seed)
    first = sample(rng, 500, of_first, of_z[0], of_c[0])
    second = sample(rng, 300, of_second, of_z[1], of_c[1], link=0.5 * linked)
    assume((expected := by_hand(first, second)) is not None)
    with warnings.catch_warnings(action="ignore"):
        roles = {"instrument": ["g", "z"], "controls": "c", "covariates": None}
        model = fit(two_stage(), first, **roles, outcome_data=second)
        baseline = fit(PTSLS(["x"], instrument_degree=1), first, **roles, outcome_data=second)
    assert [model.coef_.item(), baseline.coef_.item()] == pytest.approx([expected] * 2, rel=1e-7)


@every_estimator
@pytest.mark.filterwarnings("ignore::fastcapce.IdentificationWarning")
@pytest.mark.parametrize("present", [range(5), range(3, 8)])
def test_levels_that_either_sample_lacks_leave_no_bias(cls, present):
    rng = np.random.default_rng(0)
    whole, part = (sample(rng, 8000, own, "constant", "constant") for own in (range(8), present))
    model = fit(cls(), whole, instrument="g", covariates=None, outcome_data=part)
    middle = part.x.mean()
    assert model.marginal_effect(middle) == pytest.approx(0.7, abs=0.12)
    with pytest.warns(DataWarning, match="are constant in data"):
        fit(model, part, instrument="g", covariates=None, outcome_data=whole)
    assert model.marginal_effect(middle) == pytest.approx(0.7, abs=0.12)


def test_an_instrument_that_is_constant_in_the_first_sample_is_said_to_be():
    rng = np.random.default_rng(0)
    first, second = sample(rng, 2000, law="constant"), sample(rng, 2000, link=1.0)
    with pytest.warns(DataWarning, match="instrument 'z' is constant in data, and can show"):
        model = fit(two_stage(), first, instrument=["g", "z"], covariates=None, outcome_data=second)
    assert holds(model.average_effect_[2:], 0.7)
    with pytest.warns(DataWarning, match="instrument 'z' is constant, and was dropped"):
        fit(model, first, instrument=["g", "z"], covariates=None, outcome_data=first.assign(z=3))


@pytest.mark.parametrize("cls", [SieveCAPCE, RKHSCAPCE])
@pytest.mark.parametrize("law", ["wide", "narrow", "shifted"])
def test_different_laws_cost_a_flexible_fit_little_and_are_warned_of(cls, law):
    errors = []
    for rng in map(np.random.default_rng, range(10)):
        first, second = (sample(rng, 4000, [0], own, "constant") for own in ("normal", law))
        line = fit(two_stage(), first, covariates=None, outcome_data=second).average_effect_
        with pytest.warns(IdentificationWarning) as heard:
            model = fit(cls(), first, covariates=None, outcome_data=second)
        assert any("differ in the law of instrument 'z'" in str(own.message) for own in heard)
        errors.append((model.average_effect_.estimate - 0.7) / line.std_error)
    assert np.mean(np.square(errors)) ** 0.5 < 3
