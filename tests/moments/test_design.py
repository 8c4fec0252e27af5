"""Folds, resamples and variances follow the weights, the clusters and the two samples."""

import numpy as np
import pytest

from fastcapce._data.coding import read_tables
from fastcapce._data.roles import RoleArguments
from fastcapce._moments.keys import RowKeys, Ruler
from fastcapce._types import BySample
from tests.helpers import assert_close, base_data, held_out

N = 400
SITES = np.random.default_rng(0).permutation(N) % 20
WEIGHTS = 1.0 + np.arange(N) % 3
KEYS = RowKeys((Ruler(1, -9.0, 9.0, 0),))  # Of the instrument.


def design_of(weights=None, clusters=None, second=None):
    roles = RoleArguments(base_data(N), "y", "x", "z", None, None, weights, clusters, second)
    return read_tables(roles, "auto", False).design


def multipliers(design):
    return [sample.every_row().weights for sample in design.samples]


def by_site(values):
    """Return the one value that each site's rows share."""
    first = np.unique(SITES, return_index=True)[1]
    assert (values == values[:, first][:, SITES]).all()
    return values[:, first]


def test_folds_split_the_rows_and_keep_their_weights():
    [dealt] = multipliers(design_of(WEIGHTS).in_folds(BySample([KEYS]), 0))
    assert (dealt.sum(axis=0) == WEIGHTS).all()
    assert np.count_nonzero(dealt, axis=1).tolist() == [300, 100]


@pytest.mark.parametrize("n", [400, 40_000])
@pytest.mark.parametrize("digits", [9, 0], ids=["continuous", "discrete"])
def test_folds_follow_the_rows_and_are_as_random_as_dealing_them(n, digits):
    data = {name: column.clip(-2, 2).round(digits) for name, column in base_data(n).items()}
    order = np.random.default_rng(0).permutation(n)

    shuffled = {name: column[order] for name, column in data.items()}
    np.testing.assert_array_equal(held_out(shuffled, 0), held_out(data, 0)[order])
    shares, centered = (
        np.array([held_out(data, seed) for seed in range(100)]),
        data["y"] - data["y"].mean(),
    )
    assert shares.mean() == pytest.approx(1 / 4, abs=0.01)
    assert (shares @ centered).std() == pytest.approx(
        (centered @ centered * 3 / 16) ** 0.5, rel=0.25
    )


def test_folds_and_resamples_keep_clusters_whole():
    design = design_of(clusters=SITES)
    [dealt] = multipliers(design.in_folds(BySample([KEYS]), 0))
    assert by_site(dealt).sum(axis=1).tolist() == [15, 5]
    [counts] = multipliers(design.resampled(500, np.random.default_rng(0)))
    assert (by_site(counts).sum(axis=1) == 20).all()
    assert by_site(counts).var() == pytest.approx(1 - 1 / 20, rel=0.1)


def test_each_sample_has_its_own_dependence_and_its_own_draws():
    design = design_of(clusters=(None, SITES), second=base_data(N, 1))
    assert [sample.n_units for sample in design.samples] == [N, 20]
    assert (design.fewest_units, design.covariance_name) == (20, "clustered")
    plain = design_of(second=base_data(N, 1))
    assert plain.covariance_name == "robust"
    for dealt in (
        plain.in_folds(BySample([KEYS] * 2), 0),
        plain.resampled(2, np.random.default_rng(0)),
    ):
        first, second = multipliers(dealt)
        assert abs(np.corrcoef(first[0], second[0])[0, 1]) < 0.2


def test_the_variance_of_a_moment_counts_the_weights():
    """With errors of variance one, Σ wε / √Σw has variance Σw² / Σw, and Σ wε² has mean Σw."""
    [sample] = design_of(WEIGHTS).samples
    assert_close(
        sample.counts.error_variance(sample.total_weight, 0), WEIGHTS @ WEIGHTS / WEIGHTS.sum()
    )
