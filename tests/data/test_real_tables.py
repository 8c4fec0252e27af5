"""Tables as other programs make them give the right fit, or say what is wrong."""

import datetime

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib import pyplot

from fastcapce import DataWarning, ParametricCAPCE, SieveCAPCE
from fastcapce.plots import plot_effect
from tests.helpers import ROLES, W, X, answers, assert_close, base_data, every_estimator, fit

N = 2000
D, ROWS = pd.DataFrame(base_data(N)), np.arange(N)


@pytest.fixture(scope="module")
def merged():
    frame = dd.from_pandas(D.assign(key=ROWS, site=ROWS // 20), npartitions=4)
    return frame[["key", "y", "w"]].merge(
        frame[["key", "x", "z", "site"]].repartition(npartitions=3), on="key"
    )


@every_estimator
def test_a_merged_dask_frame_is_computed_once(cls, merged):
    roles = {"controls": ["w^3", "w^2"], "clusters": "site", "covariates": None}
    expected = fit(cls(), D.assign(site=ROWS // 20), **roles).marginal_effect(X)
    assert_close(fit(cls(), merged, **roles).marginal_effect(X), expected, 1e-7)


def test_dask_columns_as_roles_and_as_queries(merged):
    roles = {"outcome": merged["y"] + 0, "treatment": merged["x"], "instrument": [merged["z"]]}
    model = ParametricCAPCE().fit(**roles, covariates=merged[["w"]])
    assert_close(answers(model), answers(fit(ParametricCAPCE(), D)))
    found = model.marginal_effect(merged["x"], merged)
    assert_close(np.sort(found), np.sort(model.marginal_effect(D, D)))
    with pytest.raises(ValueError, match=r"treatment.* is a Dask array from a merged"):
        ParametricCAPCE().fit(**{role: merged[name].values for role, name in ROLES.items()})


@pytest.mark.parametrize(
    "names",
    [
        np.arange(10, 15),
        range(5),
        pd.MultiIndex.from_product([["a"], np.arange(5)]),
        [0.5, 1.5, 2.5, 3.5, 4.5],
        pd.date_range("2020", periods=5),
    ],
    ids=["int64", "range", "tuples", "floats", "dates"],
)
@pytest.mark.parametrize(
    "listed", [lambda own: own, list, np.asarray], ids=["index", "list", "array"]
)
def test_names_of_any_kind(names, listed):
    plain = D.assign(v=base_data(N, 1)["w"])
    frame = plain.set_axis(names, axis=1)
    y, x, z, *_ = frame.columns.to_numpy(dtype=object if frame.columns.dtype.kind == "M" else None)
    covariates = listed(
        frame.columns[3:].astype(object) if frame.columns.dtype.kind == "M" else frame.columns[3:]
    )
    for second, its in ((None, None), (frame, plain)):
        roles = {"outcome": y, "treatment": x, "instrument": z, "covariates": covariates}
        model = ParametricCAPCE().fit(frame, **roles, outcome_data=second)
        expected = fit(ParametricCAPCE(), plain, covariates=["w", "v"], outcome_data=its)
        assert_close(model.marginal_effect(frame, frame), expected.marginal_effect(plain, plain))
        assert_close(
            model.marginal_effect(0, frame.iloc[3]), expected.marginal_effect(0, plain.iloc[3])
        )


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize(
    "make",
    [pa.table, pl.DataFrame, lambda d: pa.table(d).to_pandas(types_mapper=pd.ArrowDtype)],
    ids=["arrow", "polars", "arrow-backed"],
)
def test_integers_past_the_precision_of_a_float(make, gap):
    stamps = 2**60 + (D["w"] * 2**40).astype(np.int64) + 1
    columns = {**D.to_dict("list"), "w": [None if gap else stamps[0], *stamps[1:]]}
    expected = fit(ParametricCAPCE(), D.assign(w=stamps)[int(gap) :])
    model = fit(ParametricCAPCE(missing="drop"), make(columns))
    assert_close(model.coef_, expected.coef_, 1e-12)
    assert_close(answers(model, 0, pa.array(stamps[:3])), answers(expected, 0, stamps[:3]), 1e-9)


MONTHS = pd.date_range("2020-01", periods=3, freq="MS")[ROWS % 3]


@pytest.mark.parametrize(
    ("column", "other_forms"),
    [
        (pd.qcut(D["w"], 3), []),
        (pd.Series(MONTHS.to_period("M")), ["2020-01"]),
        (pd.Series(MONTHS.to_period("M"), dtype="category"), []),
        (
            pd.Series(MONTHS, dtype="category"),
            [datetime.date(2020, 1, 1), np.datetime64("2020-01-01", "ns")],
        ),
        (pd.Categorical(ROWS % 2 == 0), [pl.Series([True]), pa.array([True]), 1, "true"]),
        (pd.Categorical(1 - ROWS % 2), [True, pl.Series([1.0])]),
        (pd.Categorical(2**60 + 1 + ROWS % 3), [pl.Series([2**60 + 1])]),
        (pd.Categorical(np.float32([0.1, 0.2, 0.3])[ROWS % 3]), [0.1, np.float32(0.1)]),
    ],
    ids=["qcut", "period", "period category", "dates", "booleans", "0 and 1", "huge", "float32"],
)
def test_a_level_can_be_asked_for_in_any_form(column, other_forms):
    frame = D.assign(g=column, note="text")
    model = fit(SieveCAPCE(1), frame, covariates="g")
    expected, level = model.marginal_effect(1, frame.iloc[[0]]), frame["g"].iloc[0]
    assert expected != model.marginal_effect(1, frame[frame["g"] != level].iloc[[0]])
    for query in (frame.iloc[0], level, [level], {"g": level}, *other_forms):
        assert model.marginal_effect(1, query) == expected
    plot_effect(model, covariates=level)
    plot_effect(model, along="g")
    pyplot.close("all")


def test_arrow_orders_numeric_categories_as_pandas_does():
    frame = D.assign(g=pd.Categorical(np.array([2, 10, 100])[ROWS % 3]))
    for table in (frame, pa.table(frame)):
        names = fit(ParametricCAPCE(["1", "g"]), table, covariates="g").term_names_
        assert names.tolist() == ["1", "g[10]", "g[100]"]


@pytest.mark.parametrize("share", [0.15, 0.25, 0.9])
@pytest.mark.parametrize(
    ("numbers", "word"),
    [(ROWS % 3, "n/a"), (ROWS % 2, "."), (ROWS % 5, "#DIV/0!"), (ROWS % 41, "did not say")],
)
def test_numbers_among_words_for_a_gap_are_refused(share, numbers, word):
    gaps = np.random.default_rng(0).random(N) < share
    for column in (
        np.where(gaps, word, numbers.astype(str)),
        np.where(gaps, word, numbers.astype(object)),
    ):
        with pytest.raises(ValueError, match=f"'v' holds numbers stored as text.* beside '{word}'"):
            fit(ParametricCAPCE(), D.assign(v=column), controls="v")


def test_a_scale_with_an_open_end_is_a_category():
    sizes = np.array(["1", "2", "3", "4 or more"])[ROWS % 4]
    assert (
        fit(ParametricCAPCE(), D.assign(v=sizes), covariates="v").support_.categories["v"][-1]
        == "4 or more"
    )


@pytest.mark.parametrize("role", ["clusters", "absorb", "controls"])
@pytest.mark.parametrize("make", [list, pd.Series, pd.Categorical, pl.Series, pa.array])
def test_a_blank_label_warns(role, make):
    sites = [" " if i < 800 else f"site {i % 30}" for i in ROWS]
    with pytest.warns(DataWarning, match="'site' has a blank label in 800 of 2,000 rows"):
        fit(ParametricCAPCE(), {**base_data(N), "site": make(sites)}, **{role: "site"})


@pytest.mark.parametrize("typed", ["Café", "café ", "café.", "cafe\u0301", "\uff43afé"])
def test_one_category_typed_in_two_ways_warns(typed):
    labels = np.array(["café", typed, "bar", "Aa", "AA"])[ROWS % 5]
    with pytest.warns(DataWarning, match="differ only in case") as caught:
        fit(ParametricCAPCE(), D.assign(v=labels), controls="v")
    assert ascii(typed) in str(caught[0].message)
    assert fit(ParametricCAPCE(), D.assign(v=labels)[labels != typed], controls="v").n_obs_ == 1600


def test_a_query_may_be_a_list_of_columns():
    model = fit(
        ParametricCAPCE(), D.assign(g=np.array(["a", "b"])[ROWS % 2]), covariates=["w", "g"]
    )
    labels = np.array(list("abba"))
    assert_close(answers(model, X, [W, labels]), answers(model, X, {"w": W, "g": labels}))
