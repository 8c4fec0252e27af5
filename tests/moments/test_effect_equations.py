"""Every solver gives the least-squares effects, however the levels hang together."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastcapce._data.groups import singleton_rows
from fastcapce._moments.effect_equations import Direct, Equations, Iterative
from fastcapce._moments.level_passes import Effect, in_turn
from fastcapce._moments.rows import Rows
from fastcapce._moments.source import InMemory
from tests.helpers import assert_close, seeds
from tests.panels import chain, indicators, panel, textbook


def graph(shape, rng, n=600):
    """Return the labels of some effects."""
    a, b, c = (rng.integers(size, size=n) for size in (90, 40, 12))
    return {
        "random": [a, b],
        "sparse": [rng.integers(400, size=n), rng.integers(300, size=n)],
        "islands": [a, 100 * (a % 7) + b % 5],
        "path": [np.arange(n) // 2, (np.arange(n) + 1) // 2],
        "band": [a, a + c % 3],
        "three": [a, b, c],
        "three-islands": [a, 100 * (a % 3) + b % 5, 100 * (a % 2) + c],
    }[shape]


def without_blocks(equations):
    return Iterative(equations._replace(blocks={}))


@pytest.mark.quick
@pytest.mark.parametrize("spread", [0, 2])
@pytest.mark.parametrize("solver", [Direct, Iterative, without_blocks])
@pytest.mark.parametrize(
    "shape", ["random", "sparse", "islands", "path", "band", "three", "three-islands"]
)
def test_fitted_values_and_rank_are_those_of_the_indicators(shape, solver, spread):
    rng = np.random.default_rng(0)
    codes = [np.unique(own, return_inverse=True)[1] for own in graph(shape, rng)]
    weights, values = rng.lognormal(0, spread, 600), rng.normal(size=(600, 3)) * [1e-9, 1, 1e9]
    effects = in_turn(*(Effect(j, own.max() + 1) for j, own in enumerate(codes)))
    found = solver(Equations.summed(InMemory(Rows(tuple(codes), 600, weights)), effects, None))
    root = np.sqrt(weights)[:, None]
    design, values = root * indicators(*(codes[e.column] for e in effects)), root * values
    explained = found.solve(table := design.T @ values, (values**2).sum(axis=0))
    fitted = design @ table
    np.testing.assert_allclose(explained, (fitted**2).sum(axis=0), rtol=1e-8)
    expected, _, rank, _ = np.linalg.lstsq(design, values)
    for own, its in zip(fitted.T, (design @ expected).T, strict=True):
        assert_close(own, its)
    assert found.rank == rank


@pytest.mark.parametrize("weights", [False, True])
def test_a_long_chain_of_workers_and_firms(weights):
    """Only a worker's two years at one firm say anything, so differences give the estimate."""
    d = chain(30_000, weights=weights)
    model = textbook(d, absorb=["worker", "firm"], weights="weight")
    d = d.sort_index()
    first, second = d[::3].reset_index(), d[1::3].reset_index()
    step, weight = first - second, 1 / (1 / first["weight"] + 1 / second["weight"])
    assert_close(model.coef_, [weight * step["z"] @ step["y"] / (weight * step["z"] @ step["x"])])


def test_a_chain_with_no_singletons():
    d = chain(1200).sort_index()
    d["firm"] %= 1199  # Join its ends.
    design, values = indicators(d["worker"], d["firm"])[:, 1:], d[["y", "x", "z"]].to_numpy()
    y, x, z = (values - design @ np.linalg.solve(design.T @ design, design.T @ values)).T
    model = textbook(d, absorb=["worker", "firm"])
    assert model.n_obs_ == len(d)
    assert_close(model.coef_, [z @ y / (z @ x)])


def test_a_solver_that_has_not_converged_raises(monkeypatch):
    monkeypatch.setattr("fastcapce._moments.effect_equations._MOST_STEPS", 2)
    d = panel(n=20_000, units=3000)
    d["firm"] = d["unit"] // 2 + d["firm"] % 5
    with pytest.raises(ValueError, match="the absorbed effects did not converge in 2 steps"):
        textbook(d, absorb=["unit", "firm"])


@pytest.mark.parametrize("weight", 10.0 ** np.arange(-12, 1, 2))
def test_what_is_left_across_a_weak_link_is_not_variation(weight):
    d = panel(n=40_000, units=3000, firms=600)
    d["firm"] += 600 * (d["unit"] % 2 != (d.index == 0))
    d["x"] = np.sin(d["unit"]) + np.cos(d["firm"]) + 5 * (d["firm"] >= 600)
    with pytest.raises(ValueError, match="treatment 'x' is absorbed"):
        textbook(d, absorb=["unit", "firm"], weights=np.where(d.index == 0, weight, 1))


@pytest.mark.parametrize("most_direct", [0, 1000])
def test_redundant_levels_cost_nothing_in_any_of_the_disconnected_sets(most_direct, monkeypatch):
    monkeypatch.setattr("fastcapce._moments.fixed_effects._MOST_DIRECT", most_direct)
    d = panel(n=900, units=100)
    d["firm"] += 100 * (d["unit"] % 4)
    absorb = ["state", "firm", "unit"]  # States group the units.
    corrected, plain = (textbook(d, kind, absorb=absorb) for kind in ("corrected", "robust"))
    d = d[d.groupby("firm")["x"].transform("size") > 1]
    assert plain.n_obs_ == len(d)
    rank = np.linalg.matrix_rank(indicators(*(d[name] for name in absorb)))
    assert rank == d["unit"].nunique() + d["firm"].nunique() - 4
    assert_close(corrected.cov_, plain.cov_ * len(d) / (len(d) - rank - 1))


@pytest.mark.quick
@given(n_effects=st.integers(1, 3), size=st.integers(1, 60), seed=seeds)
def test_singletons_are_those_that_repeated_sweeps_drop(n_effects, size, seed):
    levels = np.random.default_rng(seed).integers(size, size=(n_effects, 80))
    effects = [(codes.astype(np.int32), size) for codes in levels]
    levels += size * np.arange(n_effects)[:, None]
    alone = np.zeros(80, bool)
    for _ in range(80):
        counts = np.bincount(levels[:, ~alone].ravel(), minlength=n_effects * size)
        alone |= (counts[levels] == 1).any(axis=0)
    np.testing.assert_array_equal(singleton_rows(effects), alone)
