"""A fit through any engine is the fit in memory."""

import datetime
import decimal
import sys

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from linearmodels import IV2SLS
from pyarrow import dataset
from scipy.stats import ks_2samp

from fastcapce import RKHSCAPCE, GaussianKernel, KernelIV, ParametricCAPCE, SieveCAPCE, load
from fastcapce._data.coding import read_tables
from fastcapce._data.roles import RoleArguments
from fastcapce._data.survey import Scans
from tests.data.lazy_tables import (
    OPENERS,
    ROUNDED,
    N,
    every_engine,
    gap,
    results,
    shuffling,
    table,
    write,
    write_each,
)
from tests.helpers import ALL, ROLES, assert_close, fit, repaired, two_stage, unidentified

D = table()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write(D, tmp_path_factory.mktemp("table"))


@pytest.fixture(autouse=True)
def short_batches(monkeypatch):
    monkeypatch.setattr("fastcapce._data.streaming._CELLS_PER_THREAD", 30_000)


def textbook(data, **roles):
    return results(two_stage().set_params(missing="drop"), data, covariates=None, **roles)


@every_engine
def test_the_textbook_form_is_that_of_linearmodels(engine, folder):
    roles = {"weights": "weight", "clusters": "site", "controls": ["gappy", "kind"]}
    model = two_stage().set_params(missing="drop")
    fit(model, OPENERS[engine](folder), covariates=None, **roles)
    kept = D[D.weight > 0].dropna()
    peer = IV2SLS.from_formula("y ~ 1 + gappy + kind + [x ~ z]", kept, weights=kept.weight)
    found = peer.fit(cov_type="clustered", clusters=kept.site)
    assert_close(model.coef_, [found.params["x"]])
    assert_close(model.cov_, [[found.cov.loc["x", "x"]]])
    assert (model.n_obs_, model.diagnostics_.n_dropped) == (len(kept), D.gappy.isna().sum())


@pytest.mark.slow
@repaired
@every_engine
@pytest.mark.parametrize(
    "roles",
    [
        {"absorb": ["unit", "firm"], "clusters": "unit", "weights": "weight"},
        {"absorb": "unit", "clusters": ["site", "year"], "controls": ["region", "gappy^2*kind"]},
    ],
    ids=["chains of singletons", "two-way"],
)
def test_panels(engine, roles, folder):
    expected = textbook(D, **roles)
    assert expected[-1] < N
    np.testing.assert_allclose(textbook(OPENERS[engine](folder), **roles), expected, rtol=1e-8)


def test_clusters_that_lie_within_others_count_once():
    lazy = pl.LazyFrame(D.assign(state=D.site // 10))
    assert_close(textbook(lazy, clusters=["site", "state"]), textbook(D, clusters=D.site // 10))


@every_engine
def test_the_default_sieve_on_sorted_files(engine, folder):
    assert gap(SieveCAPCE(), OPENERS[engine](folder), D) < 1e-6


@pytest.mark.slow
@unidentified
@pytest.mark.parametrize(("cls", "engine"), list(zip(ALL, [*OPENERS] * 2, strict=False)))
def test_every_estimator_with_everything(cls, engine, folder):
    roles = {"covariates": "kind", "controls": "gappy", "weights": "weight"}
    roles |= {"clusters": "site", "absorb": "year"}
    found = results(model := cls(missing="drop"), OPENERS[engine](folder), **roles)
    assert model.support_.categories == {"kind": ("a", "b", "c")}
    assert_close(found, results(model, D, **roles), 1e-9)


@unidentified
@pytest.mark.parametrize("equation", ["conditional", "marginal"])
@pytest.mark.parametrize("first", ["lazy", "in memory"])
def test_two_samples(equation, first, folder):
    second, model = table(N + 9, 1), ParametricCAPCE(equation=equation)
    roles = {"controls": "region", "clusters": "site"}
    data = OPENERS["arrow"](folder) if first == "lazy" else D
    found = results(model, data, outcome_data=pl.LazyFrame(second), **roles)
    assert_close(found[:-2], results(model, D, outcome_data=second, **roles)[:-2])


@pytest.mark.parametrize(
    ("model", "roles"),
    [
        (SieveCAPCE(), {"clusters": "site", "absorb": "year"}),
        (SieveCAPCE(), ROUNDED),
        (KernelIV(), {"weights": "weight"}),
    ],
    ids=["panel", "discrete", "folds"],
)
def test_rows_may_come_in_a_new_order_on_each_pass(model, roles):
    assert gap(model, shuffling(D), D, **roles) < 1e-6


def test_partitions_share_out_the_copies_of_a_row_as_memory_does(folder):
    assert gap(SieveCAPCE(), OPENERS["dask"](folder), D, **ROUNDED, clusters="site") < 1e-6


@pytest.mark.parametrize(("digits", "most"), [(9, 2**19), (0, 2**19), (1, 100)])
def test_the_pilot_of_sorted_partitions_is_fair(digits, most, monkeypatch):
    monkeypatch.setattr("fastcapce._data.pilot._MOST_DIFFERENT", most)
    d = table(80_000)[list("xwzy")].round(digits)
    d[:8_000] = -4.0
    roles = RoleArguments(dd.from_pandas(d, npartitions=5), *ROLES.values(), *[None] * 4)
    pilot = read_tables(roles, "auto", False).design.samples.treatment.pilot.read()
    assert pilot.shape == (4, 16_384)
    for seen, name in zip(pilot, d, strict=True):
        assert ks_2samp(seen, d[name]).pvalue > 0.001


@every_engine
def test_a_small_table_is_read_into_memory(engine, tmp_path):
    lazy, roles = OPENERS[engine](write(small := table(400), tmp_path)), {"controls": "region"}
    model = ParametricCAPCE(inference="bootstrap", n_bootstrap=20)
    assert_close(results(model, lazy, **roles), results(model, small, **roles), 1e-12)


def test_a_long_table_with_few_usable_rows():
    d = D.assign(y=D.y.where(D.site < 5))
    assert gap(SieveCAPCE(missing="drop"), dd.from_pandas(d, 3), d, clusters="year") < 1e-6


@pytest.mark.parametrize(("model", "count"), [(SieveCAPCE(), 6), (two_stage(), 4)])
def test_the_passes_that_the_manual_states(model, count, monkeypatch):
    passes, run = [], Scans.run
    monkeypatch.setattr(Scans, "run", lambda self, job: passes.append(job) or run(self, job))
    d = table()[list("xwzy")].assign(y=lambda d: d.x * d.w + np.sin(np.arange(N) ** 2.0))
    fit(model, pl.LazyFrame(d), covariates="w" if count == 6 else None)
    assert len(passes) == count


def test_only_the_columns_in_use_are_read(folder):
    fails = pl.col("unit").cast(pl.Int64).alias("unused")
    for lazy in (
        OPENERS["polars"](folder).with_columns(fails),
        OPENERS["duckdb"](folder).project("*, unit::INTEGER AS unused"),
        dataset.dataset(folder, pa.schema([*((n, "f8") for n in "xzy"), ("unit", "i8")])),
        OPENERS["dask"](folder).astype({"unit": "int64"}),
    ):
        assert_close(textbook(lazy), textbook(D))


@every_engine
def test_names_that_look_like_expressions(engine, tmp_path):
    names = {"y": 'a "b".c', "x": "^x.*$", "z": "*"}
    lazy = OPENERS[engine](write(D[["y", "x", "z", "w"]].rename(columns=names), tmp_path))
    assert_close(textbook(lazy, **dict(zip(ROLES, names.values(), strict=False))), textbook(D))


def test_a_partitioned_dataset_and_a_filtered_one(tmp_path):
    D[["y", "x", "z", "region"]].to_parquet(tmp_path, partition_cols=["region"])
    files = dataset.dataset(tmp_path, partitioning="hive")
    assert_close(textbook(files, controls="region"), textbook(D, controls="region"))
    assert_close(textbook(files.filter(dataset.field("z") < 1)), textbook(D[D.z < 1]))


def test_a_merged_dask_frame_and_its_columns():
    frame = dd.from_pandas(D[["y", "x", "z"]].reset_index(), npartitions=3)
    merged = frame[["index", "y"]].merge(frame[["index", "x", "z"]].repartition(npartitions=2))
    assert_close(textbook(merged), textbook(D))
    assert_close(textbook(merged, outcome=merged.y + 0, instrument=[merged.z]), textbook(D))
    assert_close(textbook(frame, weights=D.weight.to_numpy()), textbook(D, weights="weight"))


SITES = {
    "large": pa.array(D.site + 2**62),
    "unsigned": pa.array(D.site.astype("uint64") + 2**63),
    "fractions": pa.array(D.site / 7),
    "text": pa.array([f"a name of more than a word, é{number}" for number in D.site]),
    "categories": pa.array(D.site.astype(str)).dictionary_encode(),
    "dates": pa.array([datetime.date.fromordinal(730_000 + number) for number in D.site]),
    "times": pa.array(D.site).cast(pa.timestamp("us", "UTC")),
    "decimals": pa.array([decimal.Decimal(number) / 10 for number in D.site]),
    "bytes": pa.array([bytes([number]) for number in D.site]),
}


@pytest.mark.parametrize("kind", SITES)
def test_identifiers_of_any_type(kind):
    places = pa.array(np.arange(N), mask=D.gappy.isna().to_numpy())
    arrow = pa.table({name: D[name] for name in "yxz"} | {"site": SITES[kind].take(places)})
    pandas = arrow.to_pandas(types_mapper=pd.ArrowDtype)
    expected = textbook(D.dropna(), clusters="site")
    for lazy in (
        pl.from_arrow(arrow).lazy(),
        duckdb.connect().from_arrow(arrow),
        dataset.dataset(arrow),
        dd.from_pandas(pandas, npartitions=2),
    ):
        assert_close(textbook(lazy, clusters="site"), expected, 1e-12)


def test_decimals_are_numbers():
    lazy = pl.LazyFrame(D).with_columns(pl.col("rz").cast(pl.Decimal(9, 2)))
    assert_close(textbook(lazy, instrument="rz"), textbook(D, instrument="rz"))


@every_engine
def test_files_whose_types_differ(engine, tmp_path):
    d = D[["y", "x", "z", "kind", "site"]].copy()
    d.loc[:8_999, "x"], d["z"] = d.x.round(), d.z.astype("float32").astype(float)
    d.loc[:9, "kind"], d.loc[N - 1, "site"] = None, None
    first = d[:10].astype({"x": "int8", "z": "float32", "site": "int16"}).assign(kind=None)
    folder = write_each([first, d[10:9_000].astype({"x": int, "site": int}), d[9_000:]], tmp_path)
    files = sorted(map(str, folder.iterdir()))
    lazy = {
        "polars": lambda: pl.concat(map(pl.scan_parquet, files), how="vertical_relaxed"),
        "duckdb": lambda: duckdb.connect().read_parquet(files, union_by_name=True),
    }.get(engine, lambda: OPENERS[engine](folder))()
    roles = {"controls": "kind", "clusters": "site"}
    assert_close(textbook(lazy, **roles), textbook(d, **roles))


def test_partitions_with_categories_of_their_own():
    def coded(part):
        return part.astype({"kind": "category", "unit": "category"}) if part.index[0] else part

    lazy = dd.from_pandas(D, npartitions=3).map_partitions(
        coded, meta=D[:0], enforce_metadata=False
    )
    roles = {"controls": "kind", "absorb": "unit"}
    assert_close(textbook(lazy, **roles), textbook(D, **roles))


def test_the_dense_solver_gathers_only_a_dask_frame(monkeypatch):
    for name, module in list(sys.modules.items()):
        if name.startswith("fastcapce.") and "PILOT_ROWS" in vars(module):
            monkeypatch.setattr(module, "PILOT_ROWS", 200)
    d, model = table(300), KernelIV(GaussianKernel(4.0), solver="dense", penalty=1.0)
    model.set_params(inference="bootstrap", n_bootstrap=3)
    assert_close(fit(model, dd.from_pandas(d, 2)).coef_, fit(model, d).coef_)
    with pytest.raises(ValueError, match="dense solver needs all 300 rows at once"):
        fit(model, pl.LazyFrame(d))


def test_a_streamed_model_is_saved_like_any_other(folder, tmp_path):
    model = fit(RKHSCAPCE(GaussianKernel(), max_rank=40), OPENERS["duckdb"](folder))
    model.save(tmp_path / "model")
    expected = fit(RKHSCAPCE(GaussianKernel(), max_rank=40), D)
    assert load(tmp_path / "model").summary() == expected.summary()
