"""Two-way clusters: Cameron, Gelbach and Miller's sum, its repair, and its bootstrap."""

import numpy as np
import pandas as pd
import pytest

from fastcapce import DataWarning, ParametricCAPCE
from tests.helpers import (
    X,
    assert_close,
    base_data,
    every_estimator,
    fit,
    repaired,
    two_stage,
)
from tests.panels import PLAIN, panel, textbook


def by_inclusion_and_exclusion(model, data, first, second, **roles):
    cells = 10_000 * data[first] + data[second]
    ways = [model.fit(data, clusters=own, **roles).cov_ for own in (first, second, cells)]
    return ways[0] + ways[1] - ways[2]


@pytest.mark.parametrize("absorb", [None, ["unit", "year"]])
@pytest.mark.parametrize("ways", [("state", "year"), ("unit", "site"), ("year", "unit")])
def test_the_covariance_is_two_one_way_ones_less_that_of_the_cells(ways, absorb):
    d, model = panel(years=30), two_stage(["1"])
    roles = PLAIN | {"absorb": absorb, "weights": "weight"}
    expected = by_inclusion_and_exclusion(model, d, *ways, **roles)
    assert_close(model.fit(d, clusters=list(ways), **roles).cov_, expected)
    assert_close(model.fit(d, clusters=ways[::-1], **roles).cov_, expected)


@pytest.mark.parametrize("ways", [["unit", "state"], ["state", "unit"], ["state", "state"]])
def test_clusters_within_clusters_are_the_outer_ones(ways):
    d = panel()
    one, two = (textbook(d, clusters=own).tidy() for own in ("state", ways))
    pd.testing.assert_frame_equal(two, one)


def crossed(seed):
    """Return independent rows on a small grid, where the sum is often not positive."""
    return base_data(400, seed) | {"a": np.arange(400) % 20, "b": np.arange(400) // 20}


@pytest.mark.parametrize("covariance", ["robust", "corrected"])
def test_a_negative_eigenvalue_is_repaired_in_any_units(covariance):
    roles = PLAIN | {"covariates": "w"}
    terms = ["1", "x", "w", "x*w", "w^2"]
    model = ParametricCAPCE(terms, instrument_degree=2, weighting="none")
    d = next(
        d
        for d in map(crossed, range(50))
        if np.linalg.eigvalsh(by_inclusion_and_exclusion(model, d, "a", "b", **roles))[0] < 0
    )
    model, widths = model.set_params(covariance=covariance), []
    for scale, origin in [(1, 0), (1e4, 0), (1e-3, 7)]:
        moved = d | {name: scale * (d[name] + origin) for name in "yxw"}
        with pytest.warns(DataWarning, match="had a negative eigenvalue, and was repaired"):
            model.fit(moved, clusters=["a", "b"], **roles)
        errors = np.sqrt(model.cov_.diagonal())
        assert np.linalg.eigvalsh(model.cov_ / errors / errors[:, None])[0] > 0
        assert "negative eigenvalue" in model.summary()
        widths.append(model.marginal_effect_interval(scale * (X + origin), scale * origin))
    for own in widths[1:]:
        assert_close(own, np.array(widths[0]), 1e-6)


def test_a_negative_variance_becomes_the_larger_one_way_one():
    """The scores cancel along every row and column, but for a little in each."""
    rng, (a, b) = np.random.default_rng(0), np.divmod(np.arange(400), 20)
    z = rng.choice([-1.0, 1.0], 400)
    d = {"z": z, "x": z + rng.normal(size=400) / 9, "a": a, "b": b}
    d["y"] = d["x"] + z * ((-1) ** (a + b) + rng.normal(size=400) / 9)
    with pytest.warns(DataWarning, match="negative eigenvalue"):
        model = textbook(d, "robust", clusters=["a", "b"])
    assert_close(model.cov_, max(textbook(d, "robust", clusters=way).cov_ for way in "ab"))


def shocked(seed, units=40, years=30):
    """Return a panel whose instrument and error both have a part by unit, and a part by year."""
    rng, (unit, year) = np.random.default_rng(seed), np.divmod(np.arange(units * years), years)
    z, u = (
        rng.normal(size=units)[unit] + rng.normal(size=years)[year] + rng.normal(size=len(unit))
        for _ in range(2)
    )
    x = z + u / 3 + rng.normal(size=len(unit))
    return {"y": x + u, "x": x, "z": z, "unit": unit, "year": year}


def test_intervals_cover_where_either_way_alone_does_not():
    def coverage(clusters):
        fits = (textbook(shocked(seed), "robust", clusters=clusters) for seed in range(300))
        return np.mean([np.prod(np.subtract(m.marginal_effect_interval(0), 1)) < 0 for m in fits])

    assert 0.92 <= coverage(["unit", "year"]) <= 0.98
    assert coverage("unit") < 0.88


@repaired
@every_estimator
@pytest.mark.parametrize("absorb", [None, "unit"])
def test_the_bootstrap_agrees_with_the_formula(cls, absorb):
    d, roles = shocked(0, 80, 60), {"covariates": None, "absorb": absorb}
    models = [cls(), cls(inference="bootstrap", n_bootstrap=200)]
    analytic, resampled = (
        np.diff(fit(m, d, clusters=["unit", "year"], **roles).marginal_effect_interval(0), axis=0)
        for m in models
    )
    assert resampled == pytest.approx(analytic, rel=0.25)


def test_classical_errors_warn_that_they_ignore_clusters():
    with pytest.warns(DataWarning, match="ignore the clusters"):
        model = textbook(panel(), "classical", clusters="unit")
    assert_close(model.cov_, textbook(panel(), "classical").cov_)
