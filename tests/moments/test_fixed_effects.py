"""What effects absorb, how their labels are read, and what refuses them."""

import datetime
import math
from unittest import mock

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from fastcapce import (
    PTSLS,
    RKHSCAPCE,
    DataWarning,
    KernelIV,
    ParametricCAPCE,
    SieveCAPCE,
    load,
)
from fastcapce._data import coding
from tests.helpers import ALL, X, answers, assert_close, every_capce, every_estimator, fit, repaired
from tests.panels import PLAIN, panel, textbook

D = panel()
BOTH = ["unit", "year"]
OF_BOTH = np.sin(D["unit"]) + np.cos(D["year"])
WIDE = panel(n=15_000, units=2500, firms=1200)  # Too many levels for the direct solver.


def slopes(model, data=D, **roles):
    model.fit(data, **PLAIN | roles)
    return np.array([model.marginal_effect(X), *model.marginal_effect_interval(X)])


@pytest.mark.parametrize(
    ("cls", "data", "absorb"),
    [*((cls, D, BOTH) for cls in ALL), (ParametricCAPCE, WIDE, ["unit", "firm"])],
)
@pytest.mark.parametrize("form", [np.float64, np.float32, lambda values: 1e6 + values])
def test_a_column_that_the_effects_absorb_is_named(cls, data, absorb, form):
    data = data.assign(fixed=form(np.sin(data[absorb[0]]) + np.cos(data[absorb[1]])))
    for role in ("treatment", "instrument"):
        with pytest.raises(ValueError, match=f"{role} 'fixed' is absorbed by the fixed effects"):
            slopes(cls(), data, absorb=absorb, **{role: "fixed"})
    expected = slopes(cls(), data, absorb=absorb)
    for roles in ({"controls": "fixed"}, {"instrument": ["fixed", "z"]}):
        with pytest.warns(DataWarning, match="'fixed' is absorbed by the fixed effects, and was"):
            assert_close(slopes(cls(), data, absorb=absorb, **roles), expected, 1e-6)


def test_a_column_that_varies_little_within_levels_is_kept():
    expected = textbook(D, absorb=BOTH, controls="c").tidy()
    swamped = D.assign(**{name: D[name] + 1e5 * OF_BOTH for name in "yxzc"})
    pd.testing.assert_frame_equal(textbook(swamped, absorb=BOTH, controls="c").tidy(), expected)


def test_a_control_that_repeats_the_treatment_within_levels_is_refused():
    with pytest.raises(ValueError, match=r"'x' is a linear function of .* and absorbed effects"):
        textbook(D, absorb=BOTH, controls=D["x"] + OF_BOTH)


def test_an_outcome_that_the_effects_absorb_is_named():
    with pytest.raises(ValueError, match="outcome 'y' is absorbed by the fixed effects"):
        textbook(D.assign(y=OF_BOTH), absorb=BOTH)


@every_estimator
def test_a_covariate_that_is_constant_within_units_modifies_the_effect(cls):
    d = panel(n=8000)
    d["w"] = np.sin(d["unit"])
    d["y"] += 2 * d["w"] * d["x"]
    model = cls().fit(d, **PLAIN, covariates="w", absorb=[*BOTH, "firm"], clusters="state")
    w = np.linspace(-0.8, 0.8, 5)
    assert_close(model.marginal_effect(0, w), 1 + 2 * w, 0.1)


def test_a_named_term_that_the_effects_absorb_is_dropped():
    roles = PLAIN | {"covariates": "w", "absorb": "unit"}
    d = D.assign(w=np.sin(D["unit"]))
    with pytest.warns(DataWarning, match="term 'w' is absorbed by the fixed effects"):
        model = PTSLS(["x", "w", "x*w"]).fit(d, **roles)
    expected = PTSLS(["x", "x*w"]).fit(d, **roles)
    pd.testing.assert_frame_equal(model.tidy(), expected.tidy())


LABELS = {
    "negative": lambda g: -g,
    "bytes-wide": lambda g: (g % 256).astype(np.uint8) + 256.0 * (g // 256),
    "int64": lambda g: 2**62 + g,
    "uint64": lambda g: np.uint64(2**64 - 1) - g.astype(np.uint64),
    "python": lambda g: [10**30 + int(own) for own in g],
    "fractions": lambda g: g / 7,
    "numbers-as-text": lambda g: g.astype(str),
    "tuples": lambda g: pd.Series([divmod(int(own), 7) for own in g]),
    "categorical": lambda g: pd.Categorical(g, categories=range(1000)),
    "nullable": lambda g: pd.Series(2**62 + g, dtype="Int64"),
    "dates": lambda g: g.astype("datetime64[D]"),
    "date-objects": lambda g: [datetime.date.fromordinal(1 + int(own)) for own in g],
    "zoned": lambda g: pd.Series(pd.to_datetime(g, unit="D", utc=True)),
    "periods": lambda g: pd.Series(pd.period_range("1990", periods=300, freq="M")[g]),
    "polars": lambda g: pl.Series(2**62 + g),
    "polars-dates": lambda g: pl.Series(g).cast(pl.Date),
    "polars-categorical": lambda g: pl.Series(g.astype(str)).cast(pl.Categorical),
    "arrow": lambda g: pa.chunked_array(np.array_split(g.astype(str), 3)),
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_of_any_type_give_the_same_bits(kind):
    labels = LABELS[kind](D["unit"].to_numpy())
    expected = textbook(D, absorb=BOTH, clusters=["unit", "site"])
    model = textbook(dict(D, unit=labels), absorb=BOTH, clusters=["unit", "site"])
    assert (model.coef_, model.cov_) == (expected.coef_, expected.cov_)
    assert textbook(D, absorb=labels).coef_ == textbook(D, absorb="unit").coef_


@pytest.mark.parametrize(
    "make",
    [
        lambda d: d,
        lambda d: d.to_numpy(),
        lambda d: [d[name] for name in d],
        lambda d: (d["unit"].astype(str).to_numpy(), d["year"].to_numpy()),
        pl.from_pandas,
    ],
)
def test_several_columns_of_any_make(make):
    d = panel(years=12)
    expected = textbook(d, absorb=BOTH, clusters=BOTH)
    model = textbook(d, absorb=make(d[BOTH]), clusters=make(d[BOTH]))
    assert (model.coef_, model.cov_) == (expected.coef_, expected.cov_)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda g, gone: g.mask(gone),
        lambda g, gone: g.astype(str).mask(gone, None),
        lambda g, gone: g.astype("Int64").mask(gone),
        lambda g, gone: g.astype("category").mask(gone),
        lambda g, gone: pd.to_datetime(g).mask(gone),
        lambda g, gone: np.ma.masked_array(g, gone),
        lambda g, gone: pl.from_pandas(g.astype("Int64").mask(gone)),
    ],
)
@pytest.mark.parametrize("role", ["absorb", "clusters"])
def test_missing_labels_follow_missing(role, spoil):
    gone = (D.index % 50 == 7) | D["unit"].eq(3) & (D["unit"].eq(3).cumsum() > 1)
    d, roles = dict(D, unit=spoil(D["unit"], gone)), {role: ["site", "unit"]}
    with pytest.raises(ValueError, match=rf"{role} 'unit' has {gone.sum()} missing values"):
        textbook(d, **roles)
    model = textbook(D, **roles).set_params(missing="drop").fit(d, **PLAIN, **roles)
    pd.testing.assert_frame_equal(model.tidy(), textbook(D[~gone], **roles).tidy())
    assert model.diagnostics_.n_dropped == (gone.sum(),)
    assert model.diagnostics_.n_singletons == (int(role == "absorb"),)


def test_rows_of_no_weight_leave_singletons():
    weights = D["weight"].where(D["unit"].ne(3) | D["unit"].eq(3).cumsum().eq(1), 0)
    model = textbook(D, absorb="unit", weights=weights)
    expected = textbook(D[D["unit"] != 3], absorb="unit", weights="weight")
    pd.testing.assert_frame_equal(model.tidy(), expected.tidy())


def test_one_level_is_a_constant():
    pd.testing.assert_frame_equal(textbook(D, absorb=np.ones(3000)).tidy(), textbook(D).tidy())


@pytest.mark.parametrize(
    ("model", "roles", "message"),
    [
        (RKHSCAPCE(solver="dense"), {}, 'dense solver cannot absorb effects. Use solver="auto"'),
        (KernelIV(solver="dense"), {}, 'dense solver cannot absorb effects. Use solver="auto"'),
        (SieveCAPCE(equation="marginal"), {}, 'cannot absorb .* Use equation="conditional"'),
        (RKHSCAPCE(equation="marginal"), {}, 'cannot absorb .* Use equation="conditional"'),
        (ParametricCAPCE(equation="marginal"), {}, 'cannot absorb .* Use equation="conditional"'),
        (SieveCAPCE(), {"absorb": "units"}, "unknown column 'units'. Did you mean 'unit'"),
        (SieveCAPCE(), {"absorb": np.arange(3000)}, "0 of 3000 rows are left: each is alone"),
        (SieveCAPCE(), {"absorb": np.arange(9)}, "absorb has 9 rows, but"),
        (SieveCAPCE(), {"absorb": ["unit"] * 101}, "absorb must be at most 100 columns"),
        (SieveCAPCE(), {"clusters": [*BOTH, "site"]}, "or two for two-way clusters, not 3"),
        (SieveCAPCE(), {"outcome_data": D[["y", "z"]]}, "absorb is not in outcome_data"),
        (SieveCAPCE(covariance="HC1"), {}, "Choose from 'robust', 'corrected', 'classical'"),
        (SieveCAPCE(covariance="corrected", inference="bootstrap"), {}, "is a formula"),
    ],
)
def test_what_is_refused_says_what_to_use(model, roles, message):
    with pytest.raises(ValueError, match=message):
        slopes(model, **{"absorb": "unit"} | roles)


@every_capce
def test_effects_that_leave_too_few_rows_are_refused(cls):
    rows = np.arange(40)
    with pytest.raises(ValueError, match="absorbed effects"):
        slopes(cls(), D[:40], absorb=[rows // 2, (rows + 1) % 40 // 2])


@repaired
@every_estimator
def test_the_summary_names_the_groups_and_a_file_keeps_them(cls, tmp_path):
    d = panel(n=1500, units=400, years=12)
    model = cls(covariance="corrected").fit(d, **PLAIN, absorb=BOTH, clusters=["site", "year"])
    sizes = d["unit"].value_counts()
    text = " ".join(model.summary().split())
    assert f"Absorbed effects unit ({sum(sizes > 1)} levels), year (12 levels)" in text
    assert "Clusters site (60), year (12)" in text
    assert f"Dropped as singletons {sum(sizes == 1)}" in text
    assert "two-way clustered, corrected" in text
    model.save(tmp_path / "model")
    again = load(tmp_path / "model")
    assert (again.summary(), again.diagnostics_) == (model.summary(), model.diagnostics_)
    pd.testing.assert_frame_equal(again.tidy(), model.tidy())


@pytest.mark.parametrize("weights", [None, "weight"])
def test_a_panel_sorted_by_its_clusters_gives_the_same_fit(monkeypatch, weights):
    data = panel(120_000, 20_000, 6)
    roles = {"absorb": ["unit", "year"], "clusters": "unit", "weights": weights}
    with mock.patch.object(coding, "sort_by_level", wraps=coding.sort_by_level) as sort:
        found = answers(fit(SieveCAPCE(), data, covariates="c", **roles))
        monkeypatch.setattr(coding, "_MANY_CLUSTERS", math.inf)
        expected = answers(fit(SieveCAPCE(), data, covariates="c", **roles))
    assert sort.call_count == 1
    assert_close(found, expected, 1e-6)
