"""A fit does not depend on how its data are written down, in studies drawn at random."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.stats import ks_2samp

from fastcapce import RKHSCAPCE, CAPCEWarning, GaussianKernel, KernelIV
from fastcapce._data.coding import read_tables
from fastcapce._data.roles import RoleArguments
from tests.helpers import ALL, answers, base_data, examples, real_data

LISTED = ("instrument", "covariates", "controls", "absorb", "clusters")
SHAPES = [
    lambda rng, n: rng.normal(size=n),
    lambda rng, n: rng.uniform(-2, 2, n),
    lambda rng, n: rng.normal(size=n).round(1),
    lambda rng, n: rng.integers(-2, 3, n) * 1.0,
    lambda rng, n: rng.exponential(size=n) - 1,
]


class Study(NamedTuple):
    table: pd.DataFrame
    roles: dict
    second: pd.DataFrame | None
    make: object = pd.DataFrame
    slope_unit: float = 1.0

    def each(self, change):
        second = None if self.second is None else change(self.second)
        return self._replace(table=change(self.table), second=second)

    def answers(self, model):
        second = None if self.second is None else self.make(self.second)
        points = self.make(self.table.loc[range(8)])
        with warnings.catch_warnings(action="ignore", category=CAPCEWarning):
            model.fit(self.make(self.table), **self.roles, outcome_data=second)
            covariates = points if self.roles["covariates"] else None
            return answers(model, points, covariates) / self.slope_unit


def seeded(count):
    """Run a test on each of the first seeds, which are more under the long profile."""
    count = examples(count)
    return lambda test: settings(max_examples=count)(
        given(seed=st.sampled_from(range(count)))(test)
    )


def draw_study(rng, equation, n=None):
    counts = dict(zip("zwc", rng.integers([1, 0, 0], [4, 3, 3]), strict=True))
    names = {letter: [f"{letter}{i}" for i in range(count)] for letter, count in counts.items()}
    shapes = {name: rng.choice(SHAPES) for own in names.values() for name in own}
    curve, spread = rng.choice([np.positive, np.square, np.sin]), rng.choice([0, 0.4])
    digits = rng.choice([0, 9, 9])

    def table(n):
        d = pd.DataFrame({name: shape(rng, n) for name, shape in shapes.items()})
        z, w, c = (d[own].sum(axis=1) for own in names.values())
        u, e = rng.normal(size=(2, n))
        d["site"], d["year"] = rng.integers(0, [[40], [12]], (2, n))
        for name, levels in (("g", "abc"), ("h", "pqrstu"), ("k", "ny")):
            d[name] = rng.choice(list(levels), n)
        d["x"] = (z + (w + c) / 3 + u).round(digits)
        noise = (u + e) * np.exp(spread * (w.clip(-3, 3) + (d["g"] == "a"))) + np.sin(d["site"])
        d["y"] = (curve(d["x"]) + d["x"] * (w + (d["g"] == "c")) + c + noise).round(digits)
        return d.assign(weight=rng.uniform(0.3, 3, n))

    def maybe(*options):
        return [option for option in options if rng.random() < 0.3]

    roles = {"outcome": "y", "treatment": "x", "instrument": names["z"], "weights": maybe("weight")}
    roles |= {"covariates": names["w"] + maybe("g", "k"), "controls": names["c"] + maybe("h")}
    n, two = n or rng.choice([400, 1200, 4500], p=[0.5, 0.4, 0.1]), rng.random() < 0.2
    roles["clusters"] = maybe("site") if two else maybe("site", "year")
    roles["absorb"] = maybe("site", "year") if equation == "conditional" else []
    return Study(table(n), roles, table(n + 50) if two else None)


def rows(study, rng):
    return study.each(lambda d: d.sample(frac=1, random_state=rng))


def columns(study, rng):
    roles = {role: study.roles[role][::-1] for role in LISTED}
    return study.each(lambda d: d.sample(frac=1, axis=1, random_state=rng))._replace(
        roles=study.roles | roles
    )


def units(study, rng):
    numeric = [name for name in study.table if name[-1].isdigit() or name in "xy"]
    scale = pd.Series(10 ** rng.uniform(-6, 6, len(numeric)), numeric)
    origin = rng.uniform(-2000, 2000, len(numeric))
    changed = study.each(lambda d: d.assign(**(d[numeric] + origin) * scale))
    return changed._replace(slope_unit=scale["y"] / scale["x"])


def weights(study, rng):
    powers = rng.choice([-90, -8, -3, 5, 90], 2).tolist()
    return study.each(lambda d: d.assign(weight=d["weight"] * 10.0 ** powers.pop()))


def labels(study, rng):
    def renaming(values):
        return dict(zip(values, (f"label {i}" for i in rng.permutation(len(values))), strict=True))

    maps = {name: renaming(study.table[name].unique()) for name in ("g", "h", "k", "site", "year")}
    return study.each(lambda d: d.assign(**{name: d[name].map(own) for name, own in maps.items()}))


def library(study, rng):
    makes = [
        lambda d: pl.from_pandas(d),
        lambda d: pa.table(d.astype({"g": "category", "site": "category"})),
        lambda d: {name: column.tolist() for name, column in d.items()},
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.convert_dtypes().astype({"h": "category"}),
    ]
    return study._replace(make=rng.choice(makes))


def assert_same_fit(changed, study, model):
    """A fit decides on ranks, which rounding can tip. The two-way repair feels that most."""
    found, expected = changed.answers(model), study.answers(model)
    np.testing.assert_array_equal(np.isfinite(found), np.isfinite(expected))
    estimate, lower, upper = expected
    bounded = np.isfinite(upper - lower)
    width = np.where(bounded, upper - lower, abs(estimate).max())
    np.testing.assert_array_less(abs(found[0] - estimate), 1e-4 * width)
    two_way = len(study.roles.get("clusters", ())) == 2
    gaps = abs(found[1:, bounded] - expected[1:, bounded])
    np.testing.assert_array_less(gaps / width[bounded], 0.05 if two_way else 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("change", [rows, columns, units, weights, labels, library])
@seeded(18)
def test_the_conditional_equation(change, seed):
    check(change, seed, "conditional")


# The paper's penalties act on raw columns, so its estimates do follow units and base levels.
@pytest.mark.slow
@pytest.mark.parametrize("change", [rows, columns, weights, library])
@seeded(10)
def test_the_marginal_equation(change, seed):
    check(change, seed, "marginal")


def check(change, seed, equation, n=None):
    rng = np.random.default_rng([seed, *change.__name__.encode()])
    study, model = draw_study(rng, equation, n), rng.choice(ALL)(equation=equation)
    if change is weights:
        study.roles["weights"] = "weight"
    if change is labels:
        study.roles["covariates"] = [*dict.fromkeys([*study.roles["covariates"], "g"])]
    try:
        assert_same_fit(change(study, rng), study, model)
    except ValueError as error:
        assume("usable rows, but this model needs" not in str(error))
        raise


@pytest.mark.parametrize("equation", ["conditional", "marginal"])
@pytest.mark.parametrize("cls", ALL)
def test_weights_that_add_up_to_one(cls, equation):
    study = draw_study(np.random.default_rng(2), "marginal")
    study = study._replace(second=None, roles=study.roles | {"weights": "weight", "covariates": []})
    shares = study.each(lambda d: d.assign(weight=d["weight"] / d["weight"].sum()))
    model = cls(equation=equation)
    assert_same_fit(shares, study, model)
    expected = shares.answers(model)
    # The penalty that a fit reports is in the units of its weights.
    if penalty := model.settings_.get("penalty"):
        chosen = {
            name: model.settings_[name]
            for name in ("kernel", "instrument_kernel")
            if name in model.settings_
        }
        again = cls(equation=equation, penalty=penalty, **chosen)
        np.testing.assert_allclose(shares.answers(again)[0], expected[0], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("change", [rows, columns, units, weights, labels])
@seeded(4)
def test_more_rows_than_the_pilot_holds(change, seed):
    check(change, seed, "conditional", 20_000)


@pytest.mark.parametrize("digits", [9, 1, 0])
@pytest.mark.parametrize("zeros", [0.0, 0.3])
def test_the_pilot_is_fair_and_the_same_in_any_order(digits, zeros):
    d = pd.DataFrame(base_data(200_000)).round(digits)
    d[: int(zeros * len(d))] = 0.0
    pilots = [
        read_tables(
            RoleArguments(own, "y", "x", "z", "w", *[None] * 4), "auto", False
        ).design.samples.treatment.pilot.read()
        for own in (d, d.sort_values("z"))
    ]
    assert 16_380 < pilots[0].shape[1] <= 16_384
    np.testing.assert_array_equal(*(own[:, np.lexsort(own)] for own in pilots))
    for seen, name in zip(pilots[0], "xwzy", strict=True):
        assert ks_2samp(seen, d[name]).pvalue > 0.001


@pytest.mark.parametrize(
    "model", [RKHSCAPCE(), RKHSCAPCE(GaussianKernel(), max_rank=60), KernelIV()], ids=repr
)
def test_shuffled_real_rows(model):
    table = real_data("401ksubs").rename(columns={"nettfa": "y", "p401k": "x"})[:5000]
    roles = {"outcome": "y", "treatment": "x", "instrument": "e401k", "covariates": ["inc", "age"]}
    study = Study(table, roles, None)
    assert_same_fit(rows(study, np.random.default_rng(0)), study, model)
