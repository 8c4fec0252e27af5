"""One data set, through each format and its usual readers, gives one fit or names the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from pyarrow import csv, feather, parquet

from fastcapce import DataWarning, ParametricCAPCE
from tests.helpers import assert_close, base_data, fit

N = 300
ROWS, REGIONS = np.arange(N), ["east", "north", "west"]
DATA = (
    pd.DataFrame(base_data(N))
    .round(6)
    .assign(
        age=18.0 + ROWS * 7 % 73,
        region=pd.Categorical.from_codes(ROWS % 3, REGIONS),
        site=[f"site {i % 40}" for i in ROWS],
        weight=1 + ROWS % 4,
    )
)
DATA.loc[[3, 50], "w"] = np.nan
ROLES = {"covariates": ["w", "region"], "controls": "age", "clusters": "site", "weights": "weight"}


def result(table):
    model = fit(ParametricCAPCE(missing="drop"), table, **ROLES)
    return np.array([model.coef_, model.cov_.diagonal()])


def to_spss(frame, path, **labels):
    coded = frame.assign(region=frame["region"].cat.codes)
    pyreadstat.write_sav(
        coded, path, variable_value_labels={"region": dict(enumerate(REGIONS)), **labels}
    )


WRITERS = {
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "sav": to_spss,
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "csv": lambda frame, path: frame.to_csv(path, index=False),
}
ARROW, NULLABLE = {"dtype_backend": "pyarrow"}, {"dtype_backend": "numpy_nullable"}
LABELLED = {"apply_value_formats": True}
READERS = [
    ("dta", pd.read_stata, {}),
    ("dta", pd.read_stata, {"convert_missing": True}),
    ("dta", pd.read_stata, {"preserve_dtypes": False, "order_categoricals": False}),
    ("dta", pyreadstat.read_dta, LABELLED),
    ("sav", pd.read_spss, {}),
    ("sav", pd.read_spss, NULLABLE),
    ("sav", pyreadstat.read_sav, LABELLED),
    ("sav", pyreadstat.read_sav, LABELLED | {"formats_as_category": False}),
    *(
        (kind, getattr(pd, f"read_{kind}"), own)
        for kind in ("parquet", "feather", "csv")
        for own in ({}, ARROW, NULLABLE)
    ),
    ("parquet", pl.read_parquet, {}),
    ("parquet", parquet.read_table, {"read_dictionary": ["site"]}),
    ("feather", pl.read_ipc, {}),
    ("feather", feather.read_table, {}),
    ("xlsx", pd.read_excel, {}),
    ("xlsx", pd.read_excel, {"dtype": object}),
    ("xlsx", pd.read_excel, ARROW),
    ("csv", pd.read_csv, {"engine": "pyarrow"}),
    ("csv", pl.read_csv, {}),
    ("csv", csv.read_csv, {}),
    ("csv", np.genfromtxt, {"delimiter": ",", "names": True, "dtype": None, "encoding": "utf-8"}),
]


def through(kind, read, options, folder, frame=DATA):
    WRITERS[kind](frame, path := str(folder / f"data.{kind}"))
    table = read(path, **options)
    return table[0] if isinstance(table, tuple) else table


@pytest.mark.parametrize(("kind", "read", "options"), READERS)
def test_every_reader_gives_the_same_fit(kind, read, options, tmp_path):
    assert_close(result(through(kind, read, options, tmp_path)), result(DATA), 1e-9)


@pytest.mark.parametrize(
    ("kind", "read", "options", "message"),
    [
        ("csv", pd.read_csv, {"dtype": str}, "weights 'weight' must be numeric"),
        ("csv", pd.read_csv, {"keep_default_na": False}, "'w' holds numbers stored as text"),
        ("csv", pd.read_csv, {"sep": ";"}, "unknown column 'x'"),
        ("csv", pd.read_csv, {"header": None}, "unknown column 'x'"),
        ("csv", pd.read_csv, {"chunksize": 100}, "data must be a pandas"),
        ("xlsx", pd.read_excel, {"sheet_name": None}, "unknown column 'x'.* 'Sheet1'"),
    ],
)
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_misreading_names_its_cause(kind, read, options, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        result(through(kind, read, options, tmp_path))


def test_numbers_of_which_one_has_a_label_warn(tmp_path):
    top = {"age": {90: "90 or older"}}
    DATA.astype({"age": int}).to_stata(tmp_path / "dta", value_labels=top)
    to_spss(DATA, tmp_path / "sav", **top)
    for table in (pd.read_stata(tmp_path / "dta"), pd.read_spss(tmp_path / "sav")):
        with pytest.warns(
            DataWarning, match="73 categories, but they are mostly numbers, beside '90 or older'"
        ):
            result(table)


@pytest.mark.parametrize(("kind", "read"), [("dta", pd.read_stata), ("sav", pd.read_spss)])
def test_missing_text_comes_back_blank_and_warns(kind, read, tmp_path):
    frame = DATA.assign(site=DATA["site"].astype(object).where(ROWS >= 120, None))
    with pytest.warns(DataWarning, match="clusters 'site' has a blank label in 118 of 298 rows"):
        result(through(kind, read, {}, tmp_path, frame))


def test_statas_missing_values_are_named_as_such(tmp_path):
    table = through("dta", pd.read_stata, {"convert_missing": True}, tmp_path)
    with pytest.raises(ValueError, match=r"'w' has 2 missing values \(first at row 3\)"):
        fit(ParametricCAPCE(), table)
