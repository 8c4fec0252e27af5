"""Resamples of rows that have no fixed order."""

import dask.dataframe as dd
import numpy as np
import polars as pl
import pytest
from scipy.stats import chisquare, poisson

from fastcapce._moments.keys import scrambled
from fastcapce._moments.multipliers import Resamples
from tests.data.lazy_tables import ROUNDED, shuffling, table
from tests.helpers import assert_close, fit, two_stage

D = table()[["y", "x", "z", "w", "ry", "rx", "rz", "rw", "site"]]
CASES = {"rows": {}, "copies of rows": ROUNDED, "clusters": {"clusters": "site"}}


def resampled(data, count, **roles):
    model = two_stage().set_params(inference="bootstrap", n_bootstrap=count)
    return fit(model, data, **roles | {"covariates": None})


def widths(model):
    bounds = model.marginal_effect_interval(0.0), model.predict_interval([-3.0, 0.0, 3.0])
    return np.diff(np.hstack(bounds), axis=0).ravel()


@pytest.mark.parametrize("case", CASES)
def test_its_intervals_are_as_wide_as_the_formulas(case):
    roles = CASES[case] | {"covariates": None}
    model, plain = resampled(dd.from_pandas(D, 2), 512, **roles), fit(two_stage(), D, **roles)
    # These are four standard errors of so many draws.
    assert model.cov_ / plain.cov_ == pytest.approx(1, abs=0.25)
    assert widths(model) / widths(plain) == pytest.approx(1, abs=0.17)


@pytest.mark.parametrize("case", CASES)
def test_the_draws_do_not_follow_the_order(case):
    found, expected = (resampled(own, 6, **CASES[case]) for own in (shuffling(D), pl.LazyFrame(D)))
    if case == "rows":  # Copies and clusters aside, no partition matters either.
        assert_close(resampled(dd.from_pandas(D, 3), 6).bootstrap_coef_, found.bootstrap_coef_)
    assert_close(found.bootstrap_coef_, expected.bootstrap_coef_)
    assert_close(widths(found), widths(expected))


def test_too_many_copies_in_a_changing_order_are_refused(monkeypatch):
    monkeypatch.setattr("fastcapce._data.streams._SLOTS", 16)
    assert resampled(pl.LazyFrame(D), 4, **ROUNDED).bootstrap_coef_.std() > 0
    with pytest.raises(ValueError, match="cannot follow each row from one pass to the next"):
        resampled(shuffling(D), 4, **ROUNDED)


@pytest.mark.quick
def test_counts_by_key_are_independent_poisson_draws():
    draws = Resamples(3, np.random.default_rng(0)).by_key()(scrambled(np.arange(10_000)))
    seen = np.bincount(draws.astype(int).ravel().clip(max=6))
    expected = np.append(poisson.pmf(range(6), 1), poisson.sf(5, 1)) * draws.size
    assert chisquare(seen, expected).pvalue > 0.001
    assert abs(np.corrcoef([*draws, np.roll(draws[0], 1)]) - np.eye(4)).max() < 0.04
