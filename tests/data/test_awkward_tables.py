"""Tables as they come: from merges, folders and indexes, with words for a treatment, or gaps."""

import uuid
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import dataset, parquet

from fastcapce import PTSLS, CAPCEWarning, DataWarning, ParametricCAPCE, SieveCAPCE, load
from fastcapce._data.engines import DuckDB
from tests.data.lazy_tables import N, connection, write_each
from tests.helpers import assert_close, base_data, every_estimator, fit, fit_and_listen, two_stage

D = pd.DataFrame(base_data(N)).assign(g=np.arange(N) % 50)
SMALL = D[:1000]


def slope(data, **roles):
    return fit(two_stage(), data, **{"covariates": None, **roles}).coef_


def test_an_array_beside_a_merged_dask_frame_is_refused():
    left, right = (dd.from_pandas(SMALL[own].reset_index(), 3) for own in (["x", "z"], ["y"]))
    merged = left.merge(right, on="index")
    assert_close(slope(merged), slope(SMALL))
    for outcome in (merged.y.compute(), merged.y.compute().to_numpy()):
        with pytest.raises(
            ValueError, match=r"outcome 'y' is in memory, beside a merged.*its name"
        ):
            slope(merged, outcome=outcome)
    assert_close(slope(left, outcome=SMALL.y), slope(SMALL))


def test_an_arrow_dataset_widens_booleans_to_later_counts(tmp_path):
    d = D.assign(z=np.where(np.arange(N) < 500, D.z > 0, (2 * D.z + 9).round()).astype(int))
    folder = write_each([d[:500].astype({"z": bool}), d[500:]], tmp_path)
    assert_close(slope(dataset.dataset(folder)), slope(d))


def test_a_polars_query_that_fails_part_way_is_not_taken_to_have_ended(tmp_path):
    folder = write_each([SMALL[:500], SMALL[500:].astype({"g": str})], tmp_path)
    with pytest.raises(ValueError, match="Polars could not read"):
        slope(pl.scan_parquet(folder), clusters="g")


def test_a_numeric_folder_key_that_dask_reads_as_a_category_is_warned_of(tmp_path):
    d = SMALL.assign(year=2000 + SMALL.g % 3)
    parquet.write_to_dataset(pa.table(d), tmp_path, ["year"])
    expected, lazy = slope(d, controls="year"), dd.read_parquet(tmp_path)
    assert_close(slope(dataset.dataset(tmp_path, partitioning="hive"), controls="year"), expected)
    with pytest.warns(DataWarning, match=r"Dask read \['year'\] from the folders' names"):
        slope(lazy, controls="year")
    assert_close(slope(lazy.astype({"year": "int64"}), controls="year"), expected)
    assert_close(slope(lazy, absorb="year"), slope(d, absorb="year"))


def test_rare_types_of_labels_work():
    expected, table = slope(D, absorb="g"), pa.table(D)
    wide = pl.DataFrame(D).with_columns(
        pl.col("g").cast(pl.Int128) + pl.Series([2**100], dtype=pl.Int128)
    )
    views = table.set_column(4, "g", pa.array(D.g.astype(str).tolist(), pa.string_view()))
    tables = [wide, wide.lazy(), views, dataset.dataset(views)]
    if hasattr(pa, "uuid"):
        ids = pa.array([uuid.UUID(int=own).bytes for own in D.g], pa.uuid())
        tables.append(D.assign(g=pd.arrays.ArrowExtensionArray(ids)))
    for own in tables:
        assert_close(slope(own, absorb="g"), expected)
    assert_close(
        slope(
            dataset.dataset(
                views.set_column(4, "g", pa.array([f"g{k}" for k in D.g], pa.string_view()))
            ),
            controls="g",
        ),
        expected,
    )


def test_duckdb_columns_may_differ_only_in_case():
    relation = connection().from_df(D).project('w AS "Y", y, x, z')
    assert_close(slope(relation, controls="Y"), slope(D, controls="w"))


def test_fits_on_two_threads_may_share_a_duckdb_connection():
    relation = connection().from_df(D)
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(slope, [relation] * 6))
    assert_close(found, [slope(D)] * 6)


def test_advice_on_types_is_given_only_for_trouble_with_them():
    relation = connection().from_df(SMALL)
    with (
        mock.patch.object(DuckDB, "record_batches", side_effect=RuntimeError("connection closed")),
        pytest.raises(ValueError, match=r"could not read the columns .*: connection closed\.$"),
    ):
        slope(relation)


@every_estimator
@pytest.mark.filterwarnings("ignore::fastcapce.IdentificationWarning")
def test_a_treatment_may_be_two_words(cls, tmp_path):
    coded = SMALL.assign(x=1 * (SMALL.x > 0))
    worded = coded.assign(x=np.where(coded.x, "yes", "no"))
    expected, model = fit(cls(), coded), fit(cls(), worded)
    model.save(tmp_path / "model")
    for own in (model, load(tmp_path / "model")):
        assert own.average_effect_ == expected.average_effect_
        assert (
            own.effect(1, t0="no", t1="yes")
            == own.effect(1, t0=0, t1=1)
            == expected.effect(1, t0=0, t1=1)
        )
        assert "x being 'yes' and not 'no'" in own.summary()
    assert model.marginal_ate(worded) == expected.marginal_ate(coded.x, coded.w)
    with pytest.raises(ValueError, match="unknown category 'Yes'"):
        model.effect(1, t0="no", t1="Yes")


def test_an_ordered_treatment_runs_from_its_first_level_to_its_second_on_a_stream_too():
    coded, words = D.assign(x=1 * (D.x > 0)), ["untreated", "treated"]
    worded = D.assign(x=pd.Categorical.from_codes(coded.x, words, ordered=True))
    enum = pl.LazyFrame(D).with_columns(
        x=pl.Series(worded.x.astype(str).tolist(), dtype=pl.Enum(words))
    )
    for table in (worded, pa.table(worded), enum):
        assert_close(slope(table), slope(coded))
    with pytest.raises(ValueError, match="must be numeric or two words"):
        slope(D.assign(x=np.where(coded.x, "yes", "")))


def test_a_pandas_index_may_hold_any_role():
    d = SMALL.assign(t=np.arange(1000) // 50)
    roles = {"absorb": ["g", "t"], "clusters": "g", "covariates": "w"}
    indexed = d.set_index(["g", "t", "w"])
    model = fit(ParametricCAPCE(), indexed, **roles)
    assert model.average_effect_ == fit(ParametricCAPCE(), d, **roles).average_effect_
    assert model.effect_by(indexed, "t").table.equals(model.effect_by(d, "t").table)


def test_a_list_of_dicts_is_a_table():
    rows, model = SMALL.to_dict("records"), fit(ParametricCAPCE(), SMALL)
    assert_close(fit(ParametricCAPCE(), rows).coef_, model.coef_)
    assert_close(model.marginal_effect(1, rows[:3]), model.marginal_effect(1, SMALL.w[:3]))
    assert_close(model.marginal_effect(rows[:1]), model.marginal_effect(SMALL.x[0], SMALL.w[0]))
    assert model.effect_by(rows, "g").table.equals(model.effect_by(SMALL, "g").table)
    with pytest.raises(ValueError, match="covariate 'w' has 1 missing value"):
        model.marginal_effect(1, [{"w": 1}, {"v": 1}])


@pytest.mark.parametrize("covariates", ["w", None])
def test_averages_take_the_fitted_table_with_its_gaps_and_its_weights(covariates):
    d = SMALL.assign(k=1.0 + SMALL.g, x=SMALL.x.mask(SMALL.g == 1), w=SMALL.w.mask(SMALL.g == 2))
    model = fit(ParametricCAPCE(missing="drop"), d, covariates=covariates, weights="k")
    kept = d.dropna(subset=["x", "w"] if covariates else "x")
    points = kept.x, kept.w if covariates else None
    expected = np.average(model.marginal_effect(*points), weights=kept.k)
    for query in ((d,), (d, d), (d.x, d)):
        assert model.marginal_ate(*query, weights="k") == pytest.approx(expected)
        assert model.marginal_ate_interval(*query, weights="k") == model.marginal_ate_interval(
            *points, weights=kept.k
        )
    assert model.effect_by(d, "g").table.equals(model.effect_by(kept, "g").table)
    assert np.isfinite(model.dose_response([0, 1], d, weights="k")).all()
    with pytest.raises(ValueError, match="missing values"):
        model.marginal_effect(d)
    with pytest.raises(ValueError, match="missing values"):
        model.set_params(missing="raise").marginal_ate(d)


@pytest.mark.slow
def test_identifiers_that_are_taken_as_a_quantity_are_named_in_the_warning():
    rng, d = np.random.default_rng(0), base_data(6000)
    product, (size, taste) = rng.integers(0, 600, 6000), rng.normal(size=(2, 600))
    z = d["z"] + size[product]
    d |= {"w": product, "z": z, "x": d["x"] + size[product]}
    d["y"] = d["x"] * (1 + taste[product]) + 5 * size[product] + rng.normal(size=6000)
    heard = fit_and_listen(SieveCAPCE(), d, covariates="w")
    assert any(
        "whole numbers in 'w' are labels, make such a column a category" in str(own)
        for own in heard
    )


@pytest.mark.parametrize("cls", [ParametricCAPCE, PTSLS])
def test_a_product_of_large_categories_is_refused_before_any_sum(cls):
    d = D.assign(a=pd.Categorical(np.arange(N) % 900), b=pd.Categorical(np.arange(N) % 901))
    with (
        mock.patch("fastcapce._estimators.base.build_frame", side_effect=AssertionError),
        pytest.warns(CAPCEWarning, match="categories"),
        pytest.raises(ValueError, match=r"term 'a\*b' would have 809,100 terms"),
    ):
        fit(cls(["a*b"]), d, covariates=["a", "b"])
