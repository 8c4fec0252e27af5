"""A column's levels, quantiles and knots."""

import numpy as np
import pytest

from fastcapce._data.coding import read_tables
from fastcapce._data.framing import build_frame
from fastcapce._data.roles import RoleArguments
from fastcapce._moments.source import PILOT_ROWS
from tests.helpers import base_data

PROBABILITIES = np.linspace(0, 1, 21)


def profile_of(values, weights=None):
    roles = RoleArguments(base_data(len(values)), "y", "x", "z", values, None, weights, None, None)
    frame = build_frame(read_tables(roles, "auto", False))
    return frame.profiles[frame.roles.covariates[0]]


@pytest.mark.parametrize("n", [500, 10 * PILOT_ROWS])
@pytest.mark.parametrize(("common", "few"), [(2, True), (11, True), (12, False), (40, False)])
def test_levels_count_a_value_that_one_row_has(n, common, few):
    values = np.arange(n) * common // n
    values[1] = -1
    levels = profile_of(values).levels
    assert levels.tolist() == [-1, *range(common)] if few else levels is None


def test_quantiles_equal_numpys():
    values, weights = np.random.default_rng(1).lognormal(size=(2, 333))
    for given in (None, weights):
        expected = np.quantile(values, PROBABILITIES, method="inverted_cdf", weights=given)
        assert profile_of(values, given).quantiles(PROBABILITIES).tolist() == expected.tolist()


def test_knots_nest_and_span_the_data():
    values = np.random.default_rng(1).lognormal(size=5000)
    profile = profile_of(values)
    assert set(profile.knots(3)) < set(profile.knots(6)) < set(profile.knots(12))
    assert profile.knots(1) == (values.min(), values.max())
    # Equal widths would leave spans of this tail empty, and equal counts would give it one span.
    counts = np.histogram(values, profile.knots(12))[0]
    assert 0 < counts.min() < len(values) / 24
