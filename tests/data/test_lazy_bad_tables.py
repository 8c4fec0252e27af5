"""A lazy table's faults are named as they are in memory, and it may not change during a fit."""

import itertools
import warnings

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

from fastcapce import ParametricCAPCE
from tests.data.lazy_tables import OPENERS, N, every_engine, results, table, write, write_each
from tests.helpers import assert_close, fit, two_stage

D = table()[["y", "x", "z", "w", "kind", "site", "weight"]]
LATE = np.isin(np.arange(N), [N // 2, N - 1])
FAULTS = {
    "missing": ({"w": D.w.mask(LATE)}, {}),
    "missing label": ({"kind": D.kind.mask(LATE)}, {"controls": "kind"}),
    "missing cluster": ({"site": D.site.mask(LATE).astype("Int64")}, {"clusters": "site"}),
    "missing unit": ({"site": D.site.mask(LATE)}, {"clusters": "site", "absorb": "site"}),
    "infinite": ({"x": D.x.mask(LATE, np.inf), "y": D.y.mask(D.index == 3)}, {}),
    "negative weight": ({"weight": D.weight.mask(LATE, -1)}, {"weights": "weight"}),
    "no weight": ({"weight": 0.0}, {"weights": "weight"}),
    "text weights": ({}, {"weights": "kind"}),
    "text treatment": ({}, {"treatment": "kind"}),
    "numbers as text": ({"w": D.site.astype(str).mask(LATE, "n/a")}, {}),
    "dates": ({"w": pd.to_datetime(D.site, unit="D")}, {}),
    "identifier": ({"kind": "id" + D.index.astype(str)}, {"controls": "kind"}),
    "constant": ({"x": 1.0}, {}),
    "same column": ({"w": D.y}, {}),
    "huge": ({"w": D.w * 1e200}, {}),
    "overflow": ({"weight": D.w * 1e90}, {"controls": "weight^4"}),
    "one cluster": ({"site": 7}, {"clusters": "site"}),
    "singletons": ({"site": D.index}, {"absorb": "site"}),
    "unknown name": ({}, {"controls": ["sight"]}),
    "unknown level": ({}, {"controls": "kind[d]"}),
    "stray": ({"w": D.w.mask(LATE, 99999)}, {}),
    "blank cluster": ({"site": D.site.astype(str).mask(LATE, " ")}, {"clusters": "site"}),
    "blank label": ({"kind": D.kind.mask(LATE, "")}, {"controls": "kind"}),
    "few clusters": ({}, {"clusters": "kind"}),
    "collinear": ({"site": 2 * D.w}, {"controls": "site"}),
}


def complaint(data, **roles):
    with pytest.raises((ValueError, UserWarning)) as caught:
        fit(ParametricCAPCE(), data, **roles)
    return caught.type, str(caught.value)


@pytest.mark.parametrize(("number", "fault"), list(enumerate(FAULTS)), ids=list(FAULTS))
def test_a_fault_is_named_as_in_memory(number, fault, tmp_path):
    columns, roles = FAULTS[fault]
    folder = write(d := D.assign(**columns), tmp_path)
    for engine in ("dask", [*OPENERS][number % 3]):
        assert complaint(OPENERS[engine](folder), **roles) == complaint(d, **roles)


def test_a_second_sample_with_a_new_category():
    other, roles = D.assign(kind=D.kind.mask(LATE, "d")), {"controls": "kind"}
    found = complaint(D, outcome_data=pl.LazyFrame(other), **roles)
    assert found == complaint(D, outcome_data=other, **roles)


@every_engine
def test_a_table_with_no_rows(engine, tmp_path):
    assert complaint(OPENERS[engine](write(D[:0], tmp_path))) == complaint(D[:0])


def test_labels_are_not_counted_without_end(monkeypatch):
    monkeypatch.setattr("fastcapce._data.survey._MOST_LABELS", 5_000)
    lazy = dd.from_pandas(D.assign(kind="id" + D.index.astype(str)), npartitions=8)
    assert "'kind' has over 5,000 different labels" in complaint(lazy, controls="kind")[1]


@pytest.mark.parametrize("role", ["controls", "clusters"])
def test_numbers_in_one_file_and_text_in_another(role, tmp_path):
    folder = write_each([D[:100], D[100:].assign(site=D.site.astype(str) + "b")], tmp_path)
    for engine, message in {
        "polars": "Polars could not read .*column site.*vertical_relaxed",
        "duckdb": '(?s)DuckDB could not read .*column "site".*union_by_name',
        "arrow": "The files hold 'site' as int64 and .*string",
        "dask": "'site' holds numbers in some partitions, but in others text",
    }.items():
        with pytest.raises(ValueError, match=message):
            fit(ParametricCAPCE(), OPENERS[engine](folder), **{role: "site"})


@pytest.mark.parametrize("engine", ["polars", "duckdb", "arrow"])
def test_rows_without_an_order_meet_no_array(engine, tmp_path):
    lazy, other = (OPENERS[engine](write(D[:50], tmp_path)) for _ in range(2))
    for roles in ({"weights": D.weight[:50]}, {"controls": other}):
        with pytest.raises(TypeError, match="'x' is in a lazy table, whose rows have no fixed"):
            fit(ParametricCAPCE(), lazy, **roles)
    model = fit(ParametricCAPCE(), D)
    for query in ((lazy, lazy), (0.0, lazy)):
        with pytest.raises(TypeError, match=r"for a query, pass its \.\w+\(\)"):
            model.marginal_effect(*query)


def changing(change, after, frame=D):
    """Return a table that goes through a change once it has been read so many times."""
    reads = itertools.count()
    return dd.from_map(lambda _: frame if next(reads) < after else change(frame), [0], meta=D[:0])


CHANGES = {
    "a value": (lambda d: d.assign(y=d.y + 1e-3 * (d.index == 9)), "outcome 'y' has other values"),
    "the pairs": (lambda d: d.assign(z=d.z[::-1].to_numpy()), "'z' has other values"),
    "a row": (lambda d: d[1:], r"it had [\d,]+ rows, and now has"),
    "no rows": (lambda d: d[:0], "now has 0"),
    "a gap": (lambda d: d.assign(w=d.w.mask(LATE)), "'w' has other values"),
    "infinity": (lambda d: d.assign(w=d.w.mask(LATE, np.inf)), "it has infinite values"),
    "a label": (lambda d: d.assign(kind=d.kind.mask(LATE, "b")), "'kind' has other values"),
    "a new label": (lambda d: d.assign(kind=d.kind.mask(LATE, "new")), "'kind' has new labels"),
    "a cluster": (lambda d: d.assign(site=d.site.mask(LATE, 0)), "'site' has other values"),
    "a new cluster": (lambda d: d.assign(site=d.site.mask(LATE, -1)), "'site' has new labels"),
    "a type": (lambda d: d.assign(kind=1.0), "'kind' has another type"),
}


@pytest.mark.parametrize("after", [1, 3])
@pytest.mark.parametrize("how", CHANGES)
def test_a_table_that_changes_between_passes(how, after):
    change, message = CHANGES[how]
    with pytest.raises(ValueError, match=f"the table changed between two passes.*{message}"):
        fit(ParametricCAPCE(), changing(change, after), controls="kind", clusters="site")


def test_tables_that_are_never_the_same_twice():
    connection = duckdb.connect()
    for lazy in (
        connection.from_df(D).project("* REPLACE (y + random() AS y)"),
        connection.from_df(D[:500]).project("* REPLACE (y + random() AS y)"),
        pl.LazyFrame(D).with_columns(pl.col("z").shuffle()),
    ):
        with pytest.raises(ValueError, match="the table changed between two passes"):
            fit(two_stage(), lazy)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_rounding_is_no_change(kind):
    d = D.assign(y=D.y.astype(kind))
    lazy = changing(lambda d: d.assign(y=np.nextafter(d.y, kind(9))), 1, d)
    assert_close(results(two_stage(), lazy), results(two_stage(), d), 1e-6)


def test_each_warning_is_given_once():
    lazy = pl.LazyFrame(D.assign(kind=D.kind.mask(D.site == 0, "")))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(two_stage(), lazy, controls="kind")
    assert [(own.filename, "blank label" in str(own.message)) for own in caught] == [
        (fit.__code__.co_filename, True)
    ]
