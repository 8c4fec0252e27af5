"""Equal values are one label and different ones never are, in any type, engine and set of files."""

import datetime as dt
import tempfile
import uuid
from decimal import Decimal
from functools import partial
from pathlib import Path
from unittest import mock
from zoneinfo import ZoneInfo

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import dataset, parquet

from fastcapce import DataWarning
from fastcapce._data.labels import read_identifiers
from fastcapce._data.values import missing_rows
from tests.data.lazy_tables import OPENERS
from tests.helpers import assert_close, base_data, examples, fit, seeds, two_stage

ZONE = "Europe/London"
CLOCKS_GO_BACK = 1_698_541_200  # In seconds. The hours before and after it read the same in London.


def near(*centers, low, high):
    """Draw whole numbers that lie close together, where rounding would merge them."""
    found = st.builds(
        lambda center, step: center + step, st.sampled_from(centers), st.integers(-3, 3)
    )
    return found.filter(lambda value: low <= value <= high)


def ticks(kind, *centers, step=1, low=-(2**62), high=2**62):
    stored = pa.int32() if kind.bit_width == 32 else pa.int64()
    values = near(*centers, low=low, high=high).map(lambda value: value * step)
    return values, lambda own: pa.array(own, stored).cast(kind)


def typed(values, kind):
    return values, partial(pa.array, type=kind)


TEXT = st.sampled_from(
    ["a", "A", "a ", "é", "e\u0301", "1", "1.0", "nan", "None", "x" * 40, "x" * 41]
)
BYTES = st.binary(min_size=1, max_size=3)
# For each Arrow type: its values, and how to make a column of them.
TYPES = {
    "bool": typed(st.booleans(), pa.bool_()),
    "int8": typed(st.integers(-128, 127), pa.int8()),
    "int64": typed(near(0, 2**53, 2**63, -(2**63), low=-(2**63), high=2**63 - 1), pa.int64()),
    "uint64": typed(near(0, 2**63, 2**64, low=0, high=2**64 - 1), pa.uint64()),
    "float32": typed(st.floats(-1e6, 1e6, width=32), pa.float32()),
    "float64": typed(
        st.sampled_from([0.0, -0.0, 0.1, 0.1 + 2e-17, 1e-300, 1.0, 1e15]), pa.float64()
    ),
    "decimal": typed(
        near(0, 4300, 10**24, low=-9, high=10**25).map(lambda k: Decimal(k).scaleb(-2)),
        pa.decimal128(30, 2),
    ),
    "string": typed(TEXT, pa.string()),
    "large_string": typed(TEXT, pa.large_string()),
    "binary": typed(BYTES, pa.binary()),
    "uuid": typed(
        near(5, 2**127, low=0, high=2**128).map(lambda k: uuid.UUID(int=k).bytes), pa.binary(16)
    ),
    "date": ticks(pa.date32(), 0, 20_000),
    "time": ticks(pa.time64("us"), 0, 10**10, low=0),
    "nanoseconds": ticks(pa.timestamp("ns"), 0, 17 * 10**17),
    "zoned hours": ticks(pa.timestamp("us", ZONE), CLOCKS_GO_BACK // 3600, step=3600 * 10**6),
    "zoned nanoseconds": ticks(pa.timestamp("ns", ZONE), CLOCKS_GO_BACK * 10**9),
    "duration": ticks(pa.duration("ns"), 0, 10**15),
    "dictionary": (TEXT, lambda own: pa.array(own, pa.string()).dictionary_encode()),
}
IN_MEMORY = {
    "arrow": lambda column: column,
    "arrow, in chunks": lambda column: pa.chunked_array([column[:1], column[1:]]),
    "arrow, with a null among its values": lambda column: plain(column).dictionary_encode("encode"),
    "polars": pl.Series,
    "pandas, on arrow": lambda column: pd.Series(pd.arrays.ArrowExtensionArray(column)),
    "pandas": lambda column: exact_pandas(pa.table({"g": column}))["g"],
    "a category": lambda column: exact_pandas(pa.table({"g": column}))["g"].astype("category"),
    "objects": lambda column: np.fromiter(column.to_pylist(), object),
}


def plain(column):
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def exact_pandas(table):
    nullable = {
        pa.int8(): pd.Int8Dtype(),
        pa.int64(): pd.Int64Dtype(),
        pa.uint64(): pd.UInt64Dtype(),
    }
    return table.to_pandas(types_mapper=nullable.get)


@st.composite
def columns(draw, kind, least=1):
    """Return a column with nulls, and each row's number among its different values, or −1."""
    values, make = TYPES[kind]
    levels = draw(st.lists(values, min_size=2, max_size=6, unique=True))
    rng = np.random.default_rng(draw(seeds))
    codes = rng.permutation(np.repeat(np.arange(-1, len(levels)), least + 1))
    return make([None if code < 0 else levels[code] for code in codes]), codes


def assert_same_groups(keys, codes):
    assert len({*zip(keys.tolist(), codes.tolist(), strict=True)}) == len({*codes}) == len({*keys})


@pytest.mark.parametrize("kind", TYPES)
@settings(max_examples=examples(8))
@given(st.data())
def test_every_library_tells_the_same_labels_apart_in_any_batch(kind, data):
    column, codes = data.draw(columns(kind))
    for name, convert in IN_MEMORY.items():
        whole = read_identifiers(name, convert(column))
        assert (missing_rows(whole.values) == (codes < 0)).all(), name
        assert_same_groups(whole.keys[codes >= 0], codes[codes >= 0])
        # A batch without a null may well have another type.
        present = read_identifiers(name, convert(column.drop_null()))
        assert (present.keys == whole.keys[codes >= 0]).all(), name


LAZY = {
    "polars": lambda folder: pl.scan_parquet(f"{folder}/*.parquet"),
    "duckdb": OPENERS["duckdb"],
    "arrow": dataset.dataset,
    "dask": partial(dd.read_parquet, dtype_backend="pyarrow"),
}


def with_labels(column, codes):
    d = base_data(len(codes))
    return pa.table(d | {"g": column, "y": d["y"] + 9 * codes, "z": d["z"] + codes})


def absorbed(table):
    model = two_stage().set_params(missing="drop")
    return np.r_[fit(model, table, covariates=None, absorb="g").coef_, model.n_obs_]


def streamed(open_files, tables):
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("fastcapce._data.streaming.PILOT_ROWS", 0),
    ):
        for number, table in enumerate(tables):
            parquet.write_table(table, Path(folder, f"{number}.parquet"))
        return absorbed(open_files(folder))


@pytest.mark.filterwarnings("ignore::fastcapce.IdentificationWarning")
@pytest.mark.parametrize("kind", TYPES)
@settings(max_examples=examples(2))
@given(st.data())
def test_every_engine_absorbs_the_same_labels_from_one_file_or_several(kind, data):
    column, codes = data.draw(columns(kind, least=20))
    table = with_labels(column, codes)
    expected = absorbed(with_labels(np.where(codes < 0, np.nan, codes), codes))
    cut = data.draw(st.integers(0, len(codes) - 1))
    assert_close(absorbed(table), expected)
    for name, open_files in LAZY.items():
        if (name, kind) != ("duckdb", "zoned nanoseconds"):  # It has no such type.
            assert_close(streamed(open_files, [table[:cut], table[cut:]][not cut :]), expected)


ALIKE = [
    [43, 43.0, np.uint8(43), Decimal("43.00"), pa.array([43]), pl.Series([43], dtype=pl.Int128)],
    [1, True, pd.array([True]), pd.array([1.0])],
    [0.5, Decimal("0.50"), np.float32(0.5)],
    [Decimal("0.1"), Decimal("0.100")],
    [0.1],
    [-1],
    [2**64 - 1, np.array([2**64 - 1], np.uint64)],
    [2**63, 2.0**63, np.array([2.0**63]), Decimal(2**63)],
    [2**100 + 1, Decimal(2**100 + 1), pl.Series([2**100 + 1], dtype=pl.Int128)],
    [2**100 + 2],
    ["43", pa.array(["43"], pa.string_view()), pd.array(["43"], "string")],
    [b"43", pa.array([b"43"], pa.binary_view())],
    ["2020-01-02"],
    [
        dt.date(2020, 1, 2),
        dt.datetime(2020, 1, 2),
        pd.Timestamp("2020-01-02"),
        np.array(["2020-01-02"], "M8[D]"),
        pl.Series([dt.datetime(2020, 1, 2)]).dt.cast_time_unit("ms"),
        dt.datetime(2020, 1, 2, 9, tzinfo=ZoneInfo("Asia/Tokyo")),
    ],
    [dt.timedelta(hours=1), pd.Timedelta("1h"), np.array([60], "m8[m]")],
    [uuid.UUID(int=7), pa.array([uuid.UUID(int=7).bytes], pa.binary(16))],
    [(1, "a"), (1.0, "a")],
    [(1, "b")],
    [pd.Period("2020-01"), pd.array([pd.Period("2020-01")])],
    [pd.Interval(0, 1), pd.Categorical([pd.Interval(0, 1)])],
]


def test_a_value_has_one_key_in_every_type_and_no_other_value_has_it():
    def key(own):
        column = (
            own
            if hasattr(own, "__array__") and hasattr(own, "__len__")
            else np.fromiter([own], object)
        )
        return read_identifiers("g", column).keys.item()

    found = [set(map(key, alike)) for alike in ALIKE]
    assert [len(own) for own in found] == [1] * len(ALIKE)
    assert len(set.union(*found)) == len(ALIKE)


@pytest.mark.filterwarnings("ignore::fastcapce.IdentificationWarning")
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (pa.decimal128(9, 0), pa.decimal128(9, 2)),
        (pa.date32(), pa.timestamp("us")),
        (pa.int8(), pa.float64()),
    ],
    ids=str,
)
def test_files_may_hold_one_label_in_two_types(first, second):
    codes = np.arange(200) % 5
    table = with_labels(codes, codes)
    column = pa.array(codes, pa.int32()).cast(first if pa.types.is_date(first) else pa.int8())
    parts = [with_labels(column.cast(kind), codes) for kind in (first, second)]
    for open_files in (dataset.dataset, dd.read_parquet):
        assert_close(streamed(open_files, [parts[0][:90], parts[1][90:]]), absorbed(table))


@pytest.mark.parametrize("lazy", [False, True])
def test_floats_too_large_to_be_exact_labels_are_warned_of(lazy):
    codes = np.arange(600) % 40
    table = with_labels(pa.array(2**53 + codes, mask=np.arange(600) < 3), codes)
    with pytest.warns(DataWarning, match=r"absorb 'g' holds floats from 2\^53 up"):
        streamed(dd.read_parquet, [table]) if lazy else absorbed(table.to_pandas())


@pytest.mark.parametrize("role", ["absorb", "controls"])
def test_nan_and_a_dictionarys_null_are_missing(role):
    codes = np.arange(300) % 4
    values = pa.array([1.5, 2.5, 3.5, float("nan")])
    nan, null = (
        pa.DictionaryArray.from_arrays(codes, own)
        for own in (values, pa.array(["a", "b", "c", None]))
    )
    for column in (nan, null, nan.dictionary_decode()):
        for own in (column, pd.Series(pd.arrays.ArrowExtensionArray(column))):
            with pytest.raises(ValueError, match="75 missing values"):
                fit(two_stage(), base_data(300) | {"g": own}, **{role: "g"})


@pytest.mark.parametrize("kind", ["zoned hours", "nanoseconds"])
@given(st.data())
@settings(max_examples=examples(2))
def test_groups_of_times_stay_apart(kind, data):
    column, codes = data.draw(columns(kind))
    d = base_data(np.count_nonzero(codes >= 0))
    model = fit(two_stage())
    for convert in IN_MEMORY.values():
        found = model.effect_by(d, convert(column.drop_null()))
        assert len(found.table) == codes.max() + 1
