"""A grouping keeps each block of rows to few spans, in every column."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastcapce._features.features import Grouping
from fastcapce.kernels._fused import BLOCK
from fastcapce.kernels._grouping import group_rows


def even(spans):
    knots = {j: np.arange(1, count) / count for j, count in enumerate(spans)}
    return Grouping.along(knots, dict.fromkeys(knots, 1))


@pytest.mark.quick
@given(spans=st.lists(st.sampled_from([2, 5, 6, 12, 16, 128]), min_size=1, max_size=12))
def test_the_order_is_a_permutation_that_halves_the_first_column(spans):
    data = np.random.default_rng(0).random((len(spans), 500))
    found, order = group_rows(data, *even(spans))
    assert sorted(order) == list(range(500))
    np.testing.assert_array_equal(found, data[:, order])
    assert (np.diff(1 * (found[0] >= -(-spans[0] // 2) / spans[0])) >= 0).all()


@pytest.mark.parametrize(("count", "most"), [(1, 1.2), (2, 3), (3, 6), (5, 11)])
def test_a_block_meets_few_spans(count, most):
    """128 equal boxes would have 16 / 128^(1 / count) spans along each side."""
    data = np.random.default_rng(0).random((count, 128 * BLOCK))
    found, _ = group_rows(data, *even([16] * count))
    spans = (16 * found).astype(int).reshape(count, 128, BLOCK)
    assert np.mean(np.ptp(spans, axis=2) + 1) < most


def test_the_column_with_more_features_is_cut_finer():
    data, knots = np.random.default_rng(0).random((2, 128 * BLOCK)), np.arange(1, 64) / 64
    found, _ = group_rows(data, *Grouping.along({0: knots, 1: knots}, {0: 10, 1: 160}))
    coarse, fine = np.ptp(found.reshape(2, 128, BLOCK), axis=2).mean(axis=1)
    assert coarse > 6 * fine
