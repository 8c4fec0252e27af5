"""Many outcomes and many groups in one call."""

import pickle
from dataclasses import dataclass
from functools import partial

import dask.dataframe
import duckdb
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from statsmodels.stats.multitest import multipletests

from fastcapce import (
    RKHSCAPCE,
    TSLS,
    DataWarning,
    ParametricCAPCE,
    SieveCAPCE,
    Term,
    WeakInstrumentWarning,
    plots,
)
from fastcapce._moments.shared_sums import SharedSums
from fastcapce._warnings import gathered

ROLES = {"treatment": "x", "instrument": "z"}
NUMBERS = ["estimate", "std_error", "lower", "upper"]


def sample(n=3000, seed=0):
    rng = np.random.default_rng(seed)
    z, hidden, w, c, *noise = rng.normal(size=(6, n))
    shop, x = rng.choice(["north", "east", "south"], n), z + hidden + w / 2
    outcomes = {"a": x * (shop == "east") + hidden + c + noise[0], "b": x * (x + w) / 4 + noise[1]}
    others = {
        "kind": rng.choice(["p", "q"], n),
        "g": rng.integers(0, 90, n),
        "p": rng.uniform(1, 2, n),
    }
    return pd.DataFrame({**outcomes, "x": x, "z": z, "w": w, "c": c, "shop": shop, **others})


@pytest.mark.parametrize(
    ("model", "roles"),
    [
        (TSLS(), {"controls": "c"}),
        (TSLS(covariance="corrected"), {}),
        (TSLS(), {"controls": ["kind", "c^2"], "absorb": "g", "clusters": "g", "weights": "p"}),
        (SieveCAPCE(), {"covariates": ["w", "kind"]}),
        (ParametricCAPCE(equation="control_function"), {"covariates": "w", "controls": "c"}),
    ],
)
def test_each_model_is_that_of_a_single_fit(model, roles):
    data = sample()
    fits = model.fit_each(data, outcome=["a", "b"], by="shop", **ROLES, **roles)
    assert list(fits) == [(y, shop) for y in "ab" for shop in ("east", "north", "south")]
    assert not model.__sklearn_is_fitted__()
    table = fits.tidy().set_index(["outcome", "shop"])
    for (outcome, shop), own in fits.items():
        alone = type(model)(**model.get_params())
        alone.fit(data[data.shop == shop], outcome=outcome, **ROLES, **roles)
        np.testing.assert_allclose(own.coef_, alone.coef_, rtol=1e-9, atol=1e-12)
        row = table.loc[outcome, shop]
        np.testing.assert_allclose(row[NUMBERS].astype(float), alone.average_effect_, rtol=1e-6)
        assert row["n"] == alone.n_obs_
        assert str(own.summary()) == str(alone.summary())


@pytest.mark.parametrize("covariance", ["robust", "corrected"])
def test_groups_that_are_fitted_at_once_hide_no_warning(covariance):
    rng, parts = np.random.default_rng(0), []
    for label in range(72):
        own = sample(int(rng.choice([40, 900, 2000])), label).assign(label=label, z2=lambda t: t.w)
        changes = [
            {},
            {"z": own.z**3},
            {"z": 1.0 * (own.z > 0), "z2": 1 * (own.w > 0)},
            {"z": own.c, "z2": own.p},
            {"a": own.a.where(own.index % 10 > 0, 999)},
            {"c": own.z2 * 2},
            {"x": own.x * 1e9, "c": own.c + 1e9},
            {"a": own.a.where(own.index > 0)},
            {"a": 1.0},
        ]
        parts.append(own.assign(**changes[label % len(changes)]))
    roles = {"outcome": "a", "treatment": "x", "instrument": ["z", "z2"], "controls": "c"}
    with gathered():
        fits = TSLS(covariance=covariance).fit_each(pd.concat(parts), by="label", **roles)
    assert sum(own.build is not None for own in fits._fits.values()) >= 8
    for part, row in zip(parts, fits.tidy(0.1).itertuples(), strict=True):
        with gathered() as said:
            try:
                terms = TSLS(covariance=covariance).fit(part, **roles).tidy(0.1)
            except ValueError as error:
                terms = str(error)
        assert fits.warnings.get(row.label, ()) == tuple(message for message, _ in said)
        if isinstance(terms, str):
            assert row.error == terms
            continue
        wanted = terms.loc[0, ["estimate", "std_error", "conf_low", "conf_high", "p_value"]]
        found = [row.estimate, row.std_error, row.lower, row.upper, row.p_value]
        np.testing.assert_allclose(found, wanted.astype(float), rtol=1e-5)


@pytest.mark.parametrize(
    ("cls", "n", "roles"),
    [
        (SieveCAPCE, 20_000, {"covariates": "w", "controls": "c"}),
        (SieveCAPCE, 20_000, {"absorb": "g"}),
        (SieveCAPCE, 20_000, {"covariates": ["w", "c"], "instrument": ["z", "p"]}),
        (RKHSCAPCE, 20_000, {"covariates": "w", "weights": "p", "clusters": "g"}),
        (SieveCAPCE, 140_000, {"covariates": "w"}),
        (SieveCAPCE, 140_000, {"weights": "p"}),
        (partial(SieveCAPCE, equation="control_function"), 20_000, {"covariates": "w"}),
    ],
)
def test_outcomes_that_share_their_sums_are_as_if_alone(cls, n, roles):
    data, roles = sample(n), ROLES | roles
    data["b"] = data["b"] - data.x * data.w / 4 * (not roles.get("covariates"))
    data["gappy"], data["far"] = data.b.where(data.p < 1.9), 1e6 + 1e3 * data.b
    data["uneven"] = data.x + np.exp(data.z / 2) * np.random.default_rng(1).normal(size=n)
    names, x = ["a", "b", "far", "gappy", "uneven"], [-2, 0, 2]
    point = dict.fromkeys(roles.get("covariates", ()), 0.5) or None
    one, two = (
        cls(missing="drop", n_threads=count).fit_each(data, outcome=order, **roles)
        for count, order in ((1, names), (2, names[::-1]))
    )
    reordered = two.tidy()[::-1].reset_index(drop=True)
    pd.testing.assert_frame_equal(one.tidy(), reordered, check_exact=True)
    for name in names:
        np.testing.assert_array_equal(one[name].cov_, two[name].cov_)
        alone = cls(missing="drop").fit(data, outcome=name, **roles)
        error = alone.average_effect_.std_error
        np.testing.assert_allclose(
            one[name].average_effect_, alone.average_effect_, atol=error / 100
        )
        lower, upper = ends = alone.marginal_effect_interval(x, point)
        gaps = np.subtract(one[name].marginal_effect_interval(x, point), ends)
        assert (abs(gaps) < (upper - lower) / 100).all()


def test_eight_outcomes_find_no_more_shared_sums_than_two(monkeypatch):
    found, once = [], SharedSums.once

    def recorded(self, find, *inputs):
        return once(self, lambda: found.append(find) or find(), *inputs)

    monkeypatch.setattr(SharedSums, "once", recorded)
    data, counts = sample(140_000), []
    outcomes = {f"y{j}": data.b * (1 + j) + data.x * j for j in range(8)}
    for names in (list(outcomes)[:2], list(outcomes)):
        SieveCAPCE().fit_each(data.assign(**outcomes), outcome=names, covariates="w", **ROLES)
        counts.append(len(found) - sum(counts))
    assert counts[0] == counts[1] > 0


@pytest.mark.parametrize("kind", ["ties", "uneven noise"])
def test_what_only_one_outcome_can_use_is_not_kept(kind, monkeypatch):
    stores, for_pilot = [], SharedSums.for_pilot
    monkeypatch.setattr(
        SharedSums, "for_pilot", lambda self, pilot: stores.append(self) or for_pilot(self, pilot)
    )
    data, noises = sample(20_000), np.random.default_rng(1).normal(size=(4, 20_000))
    data = data.round({"x": 1, "z": 0}) if kind == "ties" else data
    outcomes = {f"y{j}": data.x + np.exp(data.z / 2) * own for j, own in enumerate(noises)}
    sizes = []
    for names in (list(outcomes)[:2], list(outcomes)):
        SieveCAPCE(n_threads=1).fit_each(data.assign(**outcomes), outcome=names, **ROLES)
        sizes.append(len(stores[-1]._slots))
    assert sizes[0] == sizes[1]


def test_discrete_rows_give_each_outcome_its_own_pilot():
    data = sample(20_000).round({"x": 1, "z": 0})
    data["yes"] = 1.0 * (data.b > 0)
    fits = SieveCAPCE().fit_each(data, outcome=["a", "yes", "b"], **ROLES)
    for name, model in fits.items():
        alone = SieveCAPCE().fit(data, outcome=name, **ROLES)
        np.testing.assert_allclose(model.average_effect_, alone.average_effect_, rtol=1e-6)


def test_outcomes_take_a_term_whose_function_cannot_be_hashed():
    @dataclass
    class Power:
        degree: int

        def __call__(self, x, w):
            return x**self.degree

    model, data = ParametricCAPCE(["1", Term(Power(1), name="line")]), sample(20_000)
    fits = model.fit_each(data, outcome=["a", "b"], **ROLES)
    assert not fits.errors
    np.testing.assert_allclose(fits["a"].coef_, model.fit(data, outcome="a", **ROLES).coef_, 1e-6)


def test_keys_follow_what_was_asked():
    data, fit_each = sample(), TSLS().fit_each
    assert list(fit_each(data, outcome="a", **ROLES)) == ["a"]
    assert list(fit_each(data, formula="a + I(a + b) ~ c | x ~ z")) == ["a", "I(a + b)"]
    assert list(fit_each(data, outcome="a", by=data.w > 0, **ROLES)) == [False, True]
    assert list(fit_each(data, outcome=["a"], by="kind", **ROLES)) == [("a", "p"), ("a", "q")]
    crossed = fit_each(data.rename(columns={"kind": "n"}), outcome="a", by=["n", "shop"], **ROLES)
    assert next(iter(crossed)) == ("p", "east")
    assert list(crossed.tidy())[:4] == ["outcome", "by_n", "shop", "estimate"]
    data["shop"] = pd.Categorical(data.shop, ["south", "none", "north", "east"])
    assert list(fit_each(data, outcome="a", by="shop", **ROLES)) == ["south", "north", "east"]


def test_failures_are_rows_and_warnings_are_counted():
    data = sample()
    data.loc[:2, "shop"] = "tiny"
    data["z"] = data.z.where(data.shop == "east", data.c)
    with pytest.warns((WeakInstrumentWarning, DataWarning)) as caught:
        fits = TSLS().fit_each(data, outcome=["a", "b"], by="shop", **ROLES)
    assert [str(own.message).split(":")[0] for own in caught] == [
        "4 of 8 fits warned",
        "2 of 8 fits failed",
    ]
    table = fits.tidy().set_index(["outcome", "shop"])
    assert "3 usable rows" in table.loc[("a", "tiny"), "error"]
    assert table.error.notna().tolist() == table.estimate.isna().tolist()
    assert (len(fits), ("a", "tiny") in fits, len(fits.errors)) == (6, False, 2)
    with pytest.raises(KeyError, match="3 usable rows"):
        fits["a", "tiny"]
    again = pickle.loads(pickle.dumps(fits))
    pd.testing.assert_frame_equal(again.tidy(), fits.tidy(), rtol=1e-6)
    assert again.warnings == fits.warnings


def test_an_outcome_that_cannot_be_read_fails_alone():
    data = sample().assign(text=lambda t: t.a.astype(str))
    with pytest.warns(DataWarning, match="1 of 2 fits failed"):
        assert list(TSLS().fit_each(data, outcome=["text", "a"], **ROLES)) == ["a"]


@pytest.mark.parametrize(
    ("adjust", "theirs"), [("holm",) * 2, ("bonferroni",) * 2, ("fdr", "fdr_bh")]
)
def test_adjusted_p_values(adjust, theirs):
    with gathered():
        table = TSLS().fit_each(sample(), outcome="a", by="g", **ROLES).tidy(adjust=adjust)
    np.testing.assert_allclose(table.p_adjusted, multipletests(table.p_value, method=theirs)[1])


@pytest.mark.parametrize("small_memory", [False, True])
@pytest.mark.parametrize(
    "convert",
    [
        lambda data: polars.from_pandas(data),
        lambda data: polars.from_pandas(data).lazy(),
        lambda data: pyarrow.Table.from_pandas(data),
        lambda data: duckdb.from_df(data),
        lambda data: dask.dataframe.from_pandas(data, npartitions=3),
    ],
)
def test_any_table_gives_the_same(convert, small_memory, monkeypatch):
    data = sample()
    roles = {"formula": "a + b ~ kind + asinh(c) | x ~ z", "clusters": "g"}
    wanted = [TSLS().fit_each(data, by=by, **roles).tidy() for by in ("shop", None)]
    if small_memory:
        monkeypatch.setattr("fastcapce._data.partition._BYTES_PER_VALUE", 1)
        monkeypatch.setattr("fastcapce._data.partition._machine.memory", lambda: 20_000)
    for by, own in zip(("shop", None), wanted, strict=True):
        pd.testing.assert_frame_equal(TSLS().fit_each(convert(data), by=by, **roles).tidy(), own)


def test_a_lazy_table_is_scanned_twice_for_all_the_groups():
    seen = []

    def counted(batch):
        seen.append(len(batch))
        return batch

    lazy = polars.from_pandas(sample()).lazy().map_batches(counted, streamable=True)
    TSLS().fit_each(lazy, outcome=["a", "b"], by=["shop", "kind"], **ROLES)
    assert sum(seen) == 2 * 3000


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"outcome": ["a", "a"]}, ValueError, "different columns"),
        ({"outcome": []}, ValueError, "different columns"),
        ({"outcome": np.zeros(3000)}, TypeError, "outcome must be the name"),
        ({"outcome": ["a", "nope"]}, ValueError, "nope"),
        ({"outcome": "a", "by": "nope"}, ValueError, "by is not in data"),
        ({"outcome": "a", "by": np.arange(10)}, ValueError, "by has 10 labels"),
        ({"outcome": "a", "by": "gappy"}, ValueError, "give them a label"),
    ],
)
def test_bad_arguments_fail_the_whole_call(arguments, error, message):
    data = sample().assign(gappy=lambda t: t.shop.where(t.w < 2))
    with pytest.raises(error, match=message):
        TSLS().fit_each(data, **arguments, **ROLES)


def test_rows_without_a_label_are_dropped_if_asked():
    data = sample().assign(gappy=lambda t: t.shop.where(t.w < 2))
    table = TSLS(missing="drop").fit_each(data, outcome="a", by="gappy", **ROLES).tidy()
    assert table.n.sum() == (data.w < 2).sum()


def test_the_forest_plot():
    fits = TSLS().fit_each(sample(), outcome=["a", "b"], by="shop", **ROLES)
    ax = plots.plot_forest(fits, sort=True)
    assert [own.get_text() for own in ax.get_yticklabels()][-1] == "east"
    np.testing.assert_allclose(ax.lines[0].get_xdata(), fits.tidy().estimate[:3])
    names = [own.get_text() for own in ax.get_yticklabels()]
    for line in ax.lines[:2]:
        assert (abs(line.get_ydata() - [*map(names.index, fits.tidy().shop[:3])]) < 0.25).all()
    ends = [own[:, 0] for own in ax.collections[1].get_segments()]
    np.testing.assert_allclose(ends, fits.tidy()[["lower", "upper"]][3:])
