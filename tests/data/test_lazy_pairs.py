"""Where pairs of levels or of clusters are too many to hold, passes give the same fit."""

import dask.dataframe as dd
import numpy as np
import polars as pl
import pytest

from benchmarks.tracked.common import peak_megabytes
from fastcapce import SieveCAPCE
from tests.data.lazy_tables import gap, results, shuffling, table
from tests.helpers import base_data, repaired, two_stage

D = table()


@pytest.fixture(autouse=True)
def little_room(monkeypatch):
    monkeypatch.setattr("fastcapce._moments.totals._LEAST_BYTES", 2**17)
    monkeypatch.setattr("fastcapce._moments.totals._BYTES_PER_GROUP", 0)
    monkeypatch.setattr("fastcapce._data.streaming._CELLS_PER_THREAD", 30_000)


def textbook(data, **roles):
    return results(two_stage(), data, covariates=None, **roles)


@repaired
@pytest.mark.parametrize(
    "roles",
    [
        {"absorb": ["site", "year"], "weights": "weight"},
        {"absorb": ["site", "year", "region", "state"], "clusters": "firm"},
        {"absorb": "year", "clusters": ["site", "firm"]},
        {"clusters": ["site", "year"]},
    ],
    ids=["two effects", "some blocks are held", "few shared cells", "many shared cells"],
)
@pytest.mark.parametrize(
    "lazy", [shuffling, lambda d: dd.from_pandas(d, npartitions=3)], ids=["shuffled", "dask"]
)
def test_the_textbook_form(roles, lazy, monkeypatch):
    d = D.assign(state=D.site // 10).sort_values("site", ignore_index=True)
    found = textbook(lazy(d), **roles)
    monkeypatch.undo()
    np.testing.assert_allclose(found, textbook(d, **roles), rtol=1e-9)


@pytest.mark.slow
@repaired
def test_the_default_sieve():
    ways = ["site", "year"]
    assert gap(SieveCAPCE(), pl.LazyFrame(D), D, absorb=ways, clusters=ways) < 1e-6


@pytest.mark.slow
@repaired
def test_memory_does_not_follow_the_pairs(monkeypatch):
    monkeypatch.setattr("fastcapce._moments.totals._LEAST_BYTES", 2**22)
    monkeypatch.setattr("fastcapce._moments.totals._FEWEST_MERGED", 2**15)

    def peak(n):
        unit, day = np.divmod(np.random.default_rng(0).choice(1000**2, n, replace=False), 1000)
        lazy, ways = pl.LazyFrame(base_data(n, 0) | {"unit": unit, "day": day}), ["unit", "day"]
        return peak_megabytes(lambda: textbook(lazy, absorb=ways, clusters=ways))

    peak(200_000)  # Kernels are compiled.
    assert peak(600_000) < 1.3 * peak(200_000)
