"""Awkward forms of the same data give the same answer, for every estimator."""

import copy
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from fastcapce import PTSLS, DataWarning, ParametricCAPCE
from tests.helpers import (
    ROLES,
    W,
    X,
    answers,
    assert_close,
    base_data,
    both_equations,
    every_estimator,
    fit,
    setting,
    unidentified,
)


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


COLUMN_FORMS = {
    "column": lambda v: v[:, None],
    "list": np.ndarray.tolist,
    "series": pd.Series,
    "one-column frame": lambda v: pd.DataFrame({"a": v}),
    "nullable": lambda v: pd.Series(v, dtype="Float64"),
    "arrow-backed": lambda v: pd.Series(v, dtype="float64[pyarrow]"),
    "extension array": lambda v: pd.array(v, dtype="Float64"),
    "polars": pl.Series,
    "arrow": pa.array,
    "decimals": lambda v: [Decimal(item) for item in v],
    "objects": lambda v: v.astype(object),
    "read-only": read_only,
    "strided": lambda v: np.repeat(v, 3)[::3],
    "big-endian": lambda v: v.astype(">f8"),
    "unmasked": np.ma.masked_invalid,
}
TABLE_FORMS = {
    "pandas": pd.DataFrame,
    "gapped index": lambda d: pd.DataFrame(d).set_axis(3 * np.arange(len(pd.DataFrame(d)))[::-1]),
    "repeated text index": lambda d: pd.DataFrame(d).rename(index=lambda i: "ab"[i % 2]),
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "records": lambda d: pd.DataFrame(d).to_records(),
}


@every_estimator
@pytest.mark.parametrize("form", COLUMN_FORMS)
def test_columns_of_any_make(cls, form):
    convert, d = COLUMN_FORMS[form], base_data()
    model = cls().fit(**{role: convert(d[name]) for role, name in ROLES.items()})
    assert_close(answers(model, convert(X), convert(W)), answers(fit(cls())), 1e-12)


@every_estimator
@pytest.mark.parametrize("form", TABLE_FORMS)
def test_tables_of_any_make(cls, form):
    d = {**base_data(), "v": base_data(seed=1)["w"]}
    expected = answers(fit(cls(), d, covariates=["w", "v"]), X, np.column_stack([W, X]))
    table = TABLE_FORMS[form]({f"my {name}": column for name, column in d.items()})
    model = cls().fit(
        table, outcome="my y", treatment="my x", instrument=["my z"], covariates=["my w", "my v"]
    )
    query = TABLE_FORMS[form]({"my v": X, "other": X, "my x": X, "my w": W})
    assert_close(answers(model, query, query), expected, 1e-12)


@unidentified
@every_estimator
def test_narrow_types(cls):
    d = base_data()
    narrow = {
        "y": d["y"].astype(np.float32),
        "x": (100 + 4 * d["x"]).astype(np.int8),
        "z": d["z"] > 0,
        "w": (100 + 5 * d["w"]).astype(np.uint8),
    }
    expected = answers(
        fit(cls(), {k: v.astype(float) for k, v in narrow.items()}), 100 + X, 100 + W
    )
    exact = pl.DataFrame(narrow).with_columns(pl.col("x").cast(pl.Decimal(10, 2)))
    for data in (
        narrow,
        pd.DataFrame(narrow).astype({"x": "Int8", "z": "boolean"}),
        exact,
        exact.to_arrow(),
    ):
        assert_close(answers(fit(cls(), data), 100 + X, 100 + W), expected, 1e-12)


@every_estimator
def test_memory_maps_and_fortran_order_and_inputs_stay_unchanged(cls, tmp_path):
    d = {**base_data(), "w": np.random.default_rng(1).normal(size=(500, 2))}
    before, queries = copy.deepcopy(d), np.column_stack([W, X])
    expected = answers(cls().fit(**{role: d[name] for role, name in ROLES.items()}), X, queries)
    np.testing.assert_equal(d, before)
    for name, values in d.items():
        np.save(tmp_path / name, np.asfortranarray(values))
    model = cls().fit(
        **{role: np.load(tmp_path / f"{name}.npy", mmap_mode="r") for role, name in ROLES.items()}
    )
    assert_close(answers(model, X, np.asfortranarray(queries)), expected, 1e-12)


@every_estimator
@pytest.mark.parametrize("data", [base_data(), setting("E", 1000)], ids=["base", "weighted"])
def test_units_do_not_matter(cls, data):
    scaled = {
        "y": 1e3 * data["y"] + 1e7,
        "x": 1e6 * data["x"],
        "z": data["z"] + 1e9,
        "w": 1e-6 * data["w"],
    }
    assert_close(
        1e3 * answers(fit(cls(), scaled), 1e6 * X, 1e-6 * W), answers(fit(cls(), data)), 1e-5
    )


@every_estimator
def test_large_offsets_do_not_matter(cls):
    d = base_data()
    model = fit(cls(), {**d, "x": d["x"] + 2000, "w": d["w"] + 2000})
    assert_close(answers(model, X + 2000, W + 2000), answers(fit(cls())), 1e-6)


@unidentified
@pytest.mark.parametrize("data", [base_data(), setting("A", 500)], ids=["base", "weighted"])
@pytest.mark.parametrize(
    "model", [ParametricCAPCE(), PTSLS(), ParametricCAPCE(equation="marginal", penalty=1)], ids=repr
)
def test_whole_weights_repeat_rows(model, data):
    counts = np.random.default_rng(2).integers(0, 4, 500)
    repeated = fit(model, {name: np.repeat(column, counts) for name, column in data.items()}).coef_
    assert_close(fit(model, data, weights=counts).coef_, repeated, 1e-7)


@every_estimator
def test_a_zero_weight_drops_the_row(cls):
    d, kept = base_data(), np.arange(500) % 7 > 0
    model = fit(cls(), {**d, "y": np.where(kept, d["y"], 1e9)}, weights=kept)
    assert model.n_obs_ == kept.sum()
    assert_close(answers(model), answers(fit(cls(), {k: v[kept] for k, v in d.items()})), 1e-7)


@every_estimator
def test_cluster_labels_of_any_kind(cls):
    groups = np.random.default_rng(3).integers(0, 60, 500)
    expected = answers(fit(cls(), clusters=groups))
    dates = pd.to_datetime(groups, unit="D")
    for labels in (
        -groups,
        2**62 + groups,
        [10**30 + int(g) for g in groups],
        [f"g{g}" for g in groups],
        pd.Categorical(groups),
        pl.Series(2**62 + groups),
        pd.Series(dates),
        groups / 7,
    ):
        np.testing.assert_array_equal(answers(fit(cls(), clusters=labels)), expected)


@unidentified
@every_estimator
@pytest.mark.parametrize("kind", ["text", "pandas", "polars", "arrow"])
def test_categories_are_coded_once(cls, kind):
    d, labels = base_data(), np.array(["b", "c", "a"])[np.arange(500) % 3]
    columns = {**d, "group": labels, "shift": np.array(["day", "night"])[np.arange(500) % 2]}
    table = {
        "text": columns,
        "pandas": pd.DataFrame(columns).assign(
            group=pd.Categorical(labels, ["unused", "c", "b", "a"])
        ),
        "polars": pl.DataFrame(columns).with_columns(pl.col("group").cast(pl.Categorical)),
        "arrow": pa.table({**columns, "group": pa.array(labels).dictionary_encode()}),
    }[kind]
    model = fit(cls(), table, covariates=["w", "group"], controls="shift")
    coded = fit(
        cls(),
        d,
        covariates=np.column_stack([d["w"], labels == "b", labels == "c"]),
        controls=np.arange(500) % 2,
    )
    batch = answers(model, X, {"w": W, "group": ["c", "a", "b", "c"]})
    assert_close(batch, answers(coded, X, np.column_stack([W, [0, 0, 1, 0], [1, 0, 0, 1]])), 1e-12)
    for row in ({"group": "c", "w": W[3]}, pd.Series({"group": "c", "w": W[3]}), [W[3], "c"]):
        assert_close(answers(model, X[3], row)[:, 0], batch[:, 3], 1e-12)


@unidentified
@every_estimator
def test_a_categorical_instrument_is_its_indicators(cls):
    d = base_data()
    bands = np.digitize(d["z"], [-0.5, 0.5])
    expected = answers(fit(cls(), d, instrument=np.eye(3)[bands, 1:]))
    assert_close(
        answers(fit(cls(), d, instrument=np.array(["a", "b", "c"])[bands])), expected, 1e-12
    )


@every_estimator
def test_missing_rows_are_dropped_from_each_sample_and_counted(cls):
    first, second = (
        pd.DataFrame(base_data(900, 1)),
        pd.DataFrame(base_data(800, 2)).astype("Float64"),
    )
    first.loc[[3, 9], "x"] = first.loc[[9, 20], "w"] = np.nan
    first.loc[50, "y"] = np.nan  # Not used in this sample.
    second.loc[[1, 2], "y"] = pd.NA
    model = fit(cls(missing="drop"), first, outcome_data=second)
    assert (model.diagnostics_.n_dropped, model.n_obs_) == ((3, 2), (897, 798))
    assert "3 and 2" in model.summary()
    assert_close(
        answers(model),
        answers(fit(cls(), first.drop([3, 9, 20]), outcome_data=second.dropna())),
        1e-12,
    )


@every_estimator
@pytest.mark.parametrize("role", ["covariates", "controls", "instrument"])
@pytest.mark.parametrize("kind", ["constant", "repeated", "collinear"])
def test_redundant_columns_are_dropped_with_a_warning(cls, role, kind):
    d = {**base_data(), "c": base_data(seed=1)["w"]}
    roles = {"covariates": ["w"], "controls": ["c"], "instrument": ["z"]}
    expected = answers(fit(cls(), d, **roles))
    twin = d[roles[role][0]]
    d["extra"] = {
        "constant": np.full(500, 0.1),
        "repeated": twin,
        "collinear": 3 * twin - 2 * d["w"] + 1,
    }[kind]
    with pytest.warns(DataWarning, match="'extra' .* dropped"):
        model = fit(cls(), d, **{**roles, role: [*roles[role], "extra"]})
    assert_close(answers(model, X, {"w": W, "extra": 0.1}), expected, 1e-6)


@pytest.mark.parametrize(
    "make",
    [
        pd.Series,
        pd.Categorical,
        lambda items: pd.Series(items, dtype="string[python]"),
        pl.Series,
        lambda items: pl.Series(items, dtype=pl.Categorical),
        lambda items: pl.Series(items, dtype=pl.Enum(["unused", "é", "b", "a", ""])),
        pa.array,
        lambda items: pa.chunked_array([items[:7], items[7:]], pa.large_string()),
        lambda items: pl.concat([pl.Series(items[:7]), pl.Series(items[7:])], rechunk=False),
        lambda items: pa.chunked_array([items[:7], items[7:]]).dictionary_encode(),
    ],
)
@pytest.mark.parametrize(
    "first",
    [[], ["b"] * 20_000, ["b", "é", "", "a"] * 5000, ["b", "é", None, "", "a"] * 4000],
    ids=["mixed", "late", "late gaps", "early"],
)
def test_text_with_gaps_is_coded_alike_by_every_library(make, first):
    items = np.random.default_rng(0).choice(np.array(["b", None, "é", "", "a"]), 500).tolist()
    items = first + items
    model = ParametricCAPCE(["1", "g"], missing="drop")
    data = {name: setting("A", len(items))[name] for name in "yxz"}
    with pytest.warns(DataWarning, match="blank label") as caught:
        own, plain = (
            fit(model, data | {"g": g}, covariates="g").tidy() for g in (make(items), items)
        )
    assert len(caught) == 2
    pd.testing.assert_frame_equal(own, plain)


def test_a_rare_indicator_outside_the_pilot_rows_is_kept():
    d = base_data(100_000)
    rare = np.arange(100_000) == 1
    model = fit(ParametricCAPCE(), d, outcome=d["y"] + 1e6 * rare, controls=rare)
    np.testing.assert_allclose(model.coef_, [0, 2, 1], atol=0.05)


@pytest.mark.slow
@unidentified
@both_equations
@every_estimator
@pytest.mark.parametrize("n_instruments", [1, 3])
@pytest.mark.parametrize("n_covariates", [0, 1, 3])
def test_any_dimensions_in_two_unequal_samples(cls, equation, n_instruments, n_covariates):
    def sample(n, rng):
        z, w = rng.normal(size=(n_instruments, n)), rng.normal(size=(n_covariates, n))
        x = z.sum(axis=0) + rng.normal(size=n) / 3
        return {
            "x": x,
            "y": 2 * x + rng.normal(size=n) / 3,
            **dict(zip("abc", z, strict=False)),
            **dict(zip("uvw", w, strict=False)),
        }

    rng = np.random.default_rng(0)
    roles = {"instrument": list("abc"[:n_instruments]), "covariates": list("uvw"[:n_covariates])}
    data, roles["outcome_data"] = sample(4000, rng), sample(3000, rng)
    model = fit(cls(equation=equation), data, **roles)
    result = answers(model, X, np.zeros((4, n_covariates)))
    assert result.shape == (3, 4)
    assert ((result[1] < result[0]) & (result[0] < result[2])).all()
    assert equation == "marginal" or model.marginal_ate(
        X, np.zeros((4, n_covariates))
    ) == pytest.approx(2, abs=0.2)


@every_estimator
def test_queries_broadcast(cls):
    model = fit(cls())
    assert model.marginal_effect(0.5, 1).shape == model.effect(1, t0=0, t1=1).shape == (1,)
    assert_close(model.marginal_effect(X, 1), model.marginal_effect(X, np.ones(4)), 1e-14)
    assert_close(model.marginal_effect(1, W), model.marginal_effect(np.ones(4), W), 1e-14)
    assert answers(model, [], []).shape == (3, 0)
    many = answers(model, np.tile(X, 20_000), np.tile(W, 20_000))
    assert_close(many[:, -4:], answers(model), 1e-12)
