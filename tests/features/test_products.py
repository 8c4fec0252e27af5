"""Any list of features: its values, its sums and its derivatives."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastcapce._features.families import Polynomials, Splines
from fastcapce._features.features import Feature, Features, members
from tests import twins
from tests.helpers import assert_close, seeds, sizes


def random_features(rng):
    def knots():
        return tuple(np.sort(rng.choice(np.linspace(-2, 2, 41), rng.integers(2, 9), replace=False)))

    treatment = [
        Polynomials(0, 0.3, 1.7, bool(rng.integers(2)), -1.0, 1.5, 2),
        Polynomials(0),
        Splines(0, knots(), int(rng.integers(1, 5)), summed=True),
    ]
    others = [
        Splines(1, knots(), int(rng.integers(4))),
        Polynomials(1, hermite=True, low=-1.0, high=1.0, tail=int(rng.integers(2))),
        Polynomials(2, 1.0, 2.0),
        Splines(2, knots(), 3),
    ]

    def atom(family):
        return family, int(rng.integers(1, max(getattr(family, "size", 6), 2))) % getattr(
            family, "size", 6
        )

    items = []
    for _ in range(rng.integers(1, 14)):
        chosen = [treatment[rng.integers(3)], *others]
        atoms = tuple(atom(family) for family in chosen if rng.random() < 0.5)
        items.append(Feature(atoms, rng.normal()))
    return Features((*items, Feature()))


@pytest.mark.quick
@given(n=sizes, seed=seeds, ordered=st.booleans())
def test_fused_kernels_on_any_features(n, seed, ordered):
    rng = np.random.default_rng(seed)
    features, data, weights = (
        random_features(rng),
        1.5 * rng.normal(size=(3, n)),
        rng.random((1, n)),
    )
    data = data.round(1)[:, np.argsort(data[1]) if ordered else slice(None)]  # Some sit on knots.
    expected = twins.fused_gram(features, data, weights)
    assert_close(features.evaluate(data), twins.feature_matrix(features, data), 1e-11)
    assert_close(features.gram(data, weights), expected, 1e-11)
    start, stop = sorted(map(int, rng.integers(0, len(features), 2)))
    expected[:, start:stop, start:] = expected[:, start:, start:stop] = 0
    assert_close(features.gram(data, weights, (start, stop)), expected, 1e-11)


@pytest.mark.quick
@given(seed=seeds)
def test_derivatives_match_finite_differences(seed):
    rng = np.random.default_rng(seed)
    features, data, step = random_features(rng), 1.5 * rng.normal(size=(3, 40)), np.c_[[1e-7, 0, 0]]
    expected = (features.evaluate(data + step) - features.evaluate(data - step)) / 2e-7
    np.testing.assert_allclose(features.derivative.evaluate(data), expected, rtol=1e-5, atol=1e-4)


@pytest.mark.quick
@pytest.mark.parametrize("n", [1, 63, 64, 65, 129, 257])
def test_tails_and_short_blocks_never_read_unset_memory(n):
    family = Polynomials(0, hermite=True, low=-1.0, high=1.0, tail=2)
    features, data = Features(tuple(members(family, range(3)))), np.full((1, n), 3.0)
    for size in 2 ** np.arange(8, 16):  # Leave NaN wherever the kernels may allocate.
        np.full(size, np.nan)
    np.testing.assert_array_equal(features.evaluate(data), np.tile([[1], [3], [8]], n))
    np.testing.assert_array_equal(features.sums(data, np.ones((1, n))), [[n, 3 * n, 8 * n]])
    np.testing.assert_array_equal(features.gram(data, np.ones((1, n)))[0, 0], [n, 3 * n, 8 * n])
