"""Absorbing an effect is adjusting for its indicators, for every estimator."""

import numpy as np
import pytest

from fastcapce import NTSLS, PTSLS, KernelIV
from fastcapce._moments.source import PILOT_ROWS
from tests.helpers import (
    W,
    X,
    answers,
    assert_close,
    base_data,
    every_capce,
    every_estimator,
    fit,
    unidentified,
)


def table(n, seed=0, uneven=False):
    rng, d = np.random.default_rng([seed, 2]), base_data(n, seed)
    group, other = rng.integers(12, size=n), rng.integers(5, size=n)
    shift = rng.normal(size=12)[group] + rng.normal(size=5)[other]
    noise = d["y"] - d["x"] ** 2 - d["x"] * d["w"]
    x, c = d["x"] + shift, rng.normal(size=n) + shift
    noise += uneven * np.exp(d["w"]) * rng.normal(size=n)
    return {
        "y": x**2 + x * d["w"] + 3 * shift + c + noise,
        "x": x,
        "z": d["z"] + shift,
        "z2": rng.normal(size=n) + shift + d["z"],
        "w": d["w"],
        "c": c,
        "group": np.array(list("abcdefghijkl"))[group],
        "other": np.array(list("vwxyz"))[other],
        "weight": rng.uniform(0.5, 2, n),
        "site": rng.integers(150, size=n),
    }


def both_ways(model, data, effects=("group",), **roles):
    absorbed = answers(fit(model, data, controls="c", absorb=list(effects), **roles))
    return absorbed, answers(fit(model, data, controls=["c", *effects], **roles))


def assert_alike(absorbed, controlled, tolerance=1e-6):
    """Estimates are the same. Intervals allow for the effects' leverage a little differently."""
    assert_close(absorbed[0], controlled[0], tolerance)
    _, lower, upper = controlled
    assert (abs(absorbed - controlled) < 0.02 * (upper - lower)).all()


@every_estimator
@pytest.mark.parametrize(
    "roles",
    [
        {},
        {"effects": ("group", "other")},
        {"weights": "weight"},
        {"clusters": "site"},
        {"weights": "weight", "clusters": "site", "instrument": ["z", "z2"]},
        {"outcome_data": table(1200, 1)},
    ],
    ids=lambda roles: "-".join(roles),
)
def test_the_same_answers(cls, roles):
    assert_alike(*both_ways(cls(), table(1500), **roles))


def test_the_same_answers_in_two_samples_under_a_heavy_penalty():
    assert_alike(*both_ways(KernelIV(penalty=1), table(1500), outcome_data=table(1200, 1)))


@every_capce
def test_the_same_answers_under_efficient_weights(cls):
    assert_alike(*both_ways(model := cls(), table(3000, uneven=True)))
    assert model.settings_["efficient_weights"]


@unidentified
@pytest.mark.parametrize("cls", [PTSLS, NTSLS, KernelIV])
def test_the_same_answers_in_the_papers_baselines(cls):
    assert_alike(*both_ways(cls(equation="marginal"), table(1500)))


@every_estimator
def test_nearly_the_same_answers_beyond_the_pilot(cls):
    absorbed, (estimate, lower, upper) = both_ways(cls(), table(3 * PILOT_ROWS))
    assert (abs(absorbed - [estimate, lower, upper]) < 0.005 * (upper - lower)).all()


@every_estimator
def test_effects_added_to_the_outcome_change_nothing(cls):
    d = table(1500)
    shifted = d | {"y": d["y"] + 1e4 * np.cos(d["site"])}
    first, second = (fit(cls(), own, absorb="site").marginal_effect(X, W) for own in (d, shifted))
    assert_close(first, second, 1e-6)
