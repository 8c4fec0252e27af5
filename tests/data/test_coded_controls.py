"""A control that is held as codes gives what its indicators give, as columns."""

import numpy as np
import pytest

from fastcapce import NTSLS, PTSLS, DataWarning, KernelIV, ParametricCAPCE, SieveCAPCE
from fastcapce._moments.source import PILOT_ROWS
from tests.helpers import answers, assert_close, base_data, fit, two_stage, unidentified

LEVELS = np.array([f"level {i:02}" for i in range(9)])
INDICATORS = [f"d{i}" for i in range(1, len(LEVELS))]


def table(n, seed=0):
    """The last level has three rows, which a pilot would miss."""
    rng, data = np.random.default_rng([seed, 1]), base_data(n, seed)
    codes = rng.integers(len(LEVELS) - 1, size=n)
    codes[5:8] = len(LEVELS) - 1
    shift = np.sin(3.0 * codes)
    data |= {name: data[name] + shift for name in "xyz"}
    data |= {"group": LEVELS[codes], "c": rng.normal(size=n), "site": rng.integers(60, size=n)}
    data |= {"weight": rng.uniform(0.5, 2, n), "z2": data["z"] ** 2 + rng.normal(size=n)}
    return data | {name: 1.0 * (codes == i) for i, name in enumerate(INDICATORS, 1)}


def assert_as_columns(model, data, **roles):
    coded = answers(fit(model, data, controls=["group", "c"], **roles)), model.coef_
    spelled = answers(fit(model, data, controls=[*INDICATORS, "c"], **roles)), model.coef_
    assert_close(coded[0], spelled[0], 1e-6)
    assert_close(coded[1], spelled[1], 1e-5)


@unidentified
@pytest.mark.parametrize(
    "model",
    [
        ParametricCAPCE(),
        SieveCAPCE(),
        ParametricCAPCE(equation="marginal"),
        PTSLS(),
        PTSLS(equation="marginal", penalty=50.0),
        NTSLS(),
        KernelIV(equation="marginal"),
    ],
    ids=repr,
)
def test_every_form(model):
    assert_as_columns(model, table(1500))


@pytest.mark.parametrize(
    "roles",
    [
        {"weights": "weight", "clusters": "site"},
        {"absorb": "site"},
        {"instrument": ["z", "z2"]},
        {"outcome_data": table(1200, seed=1)},
    ],
    ids=lambda roles: "-".join(roles),
)
def test_every_role(roles):
    assert_as_columns(ParametricCAPCE(), table(1500), **roles)


def test_a_level_that_the_pilot_misses_is_kept():
    assert_as_columns(two_stage(), table(20 * PILOT_ROWS))


def test_a_redundant_level_is_named():
    with pytest.warns(DataWarning, match=r"control 'group\[level 03\]' repeats"):
        fit(two_stage(), table(500), controls=["d3", "group"], covariates=None)


def test_an_instrument_that_the_levels_fix_is_refused():
    with pytest.raises(ValueError, match="'d2' is a function of the covariates and controls"):
        fit(two_stage(), table(500), instrument="d2", controls="group", covariates=None)


@pytest.mark.parametrize("n", [500, 3 * PILOT_ROWS])
def test_an_outcome_that_is_one_of_the_levels_is_refused(n):
    with pytest.raises(ValueError, match=r"\[level 02\]' and outcome 'd2' are the same column"):
        fit(two_stage(), table(n), outcome="d2", controls="group", covariates=None)
