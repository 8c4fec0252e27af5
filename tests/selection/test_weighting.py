"""Tuning and efficient weights where the noise is clustered, weighted, uneven or rare."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.designs.noisy import KINDS, RandomDesign
from fastcapce import RKHSCAPCE, ParametricCAPCE, SieveCAPCE
from fastcapce._selection.plan import Rules
from fastcapce._selection.weighting_matrix import _beyond_chance
from fastcapce.simulation import Draw
from tests.helpers import assert_close, every_capce, holds, mean_errors, width_in_errors

pytestmark = pytest.mark.filterwarnings("ignore::fastcapce.CAPCEWarning")
flexible = pytest.mark.parametrize("cls", [SieveCAPCE, RKHSCAPCE])


@pytest.mark.long
@pytest.mark.slow
@flexible
@pytest.mark.parametrize("kind", KINDS)
def test_a_flexible_fit_covers_and_is_as_accurate_as_a_plain_one(cls, kind):
    ratios, held, widths = [], [], []
    for seed in range(5000, 5025):
        draw = RandomDesign(kind, seed)(2000, np.random.default_rng(seed))
        models = cls().fit(**draw.roles()), ParametricCAPCE(weighting="none").fit(**draw.roles())
        query = draw.treatment, draw.covariates
        ours, plain = (np.mean((m.marginal_effect(*query) - draw.truth) ** 2) for m in models)
        ratios.append(ours / plain)
        widths.append(width_in_errors(models[0], query, draw.truth))
        held.append(holds(models[0].marginal_effect_interval(*query), draw.truth))
    assert np.exp(np.log(ratios).mean()) < 1
    assert np.mean(held) >= 0.88
    assert np.median(widths) < 10


def by_school(n, rng, count=25):
    school = np.arange(n) % count
    (z, shock), (u, e) = rng.normal(size=(2, count))[:, school], rng.normal(size=(2, n))
    x = z + (u + shock) / 2
    return Draw(outcome=x + shock + e, treatment=x, instrument=z, clusters=school, truth=x**0)


@flexible
def test_more_rows_in_the_same_clusters_buy_no_more_instruments_and_no_more_shape(cls):
    draws = [by_school(n, np.random.default_rng(0)) for n in (1000, 30_000)]
    small, large = (cls().fit(**draw.roles()).diagnostics_ for draw in draws)
    unaware = cls().fit(**replace(draws[1], clusters=None).roles()).diagnostics_
    assert large.n_instruments <= small.n_instruments + 1 < unaware.n_instruments
    assert large.effective_df < 2.5


def test_the_lean_toward_least_squares_is_taken_out():
    def bias(cls):
        draws = (by_school(1000, np.random.default_rng(seed)) for seed in range(150))
        return np.mean([cls(0).fit(**draw.roles()).marginal_effect(0) - 1 for draw in draws])

    class Uncorrected(SieveCAPCE):
        _rules = Rules(many_instrument_correction=False)

    assert abs(bias(SieveCAPCE)) < bias(Uncorrected) / 2


@pytest.mark.quick
def test_only_eigenvalues_beyond_chance_stand_out():
    scores = np.random.default_rng(0).normal(size=(200, 20))
    values = np.linalg.eigvalsh(scores.T @ scores / 200)
    assert np.ptp(_beyond_chance(3 * values, 200)) == 0
    assert_close(_beyond_chance(values / 3, 200), np.ones(20))
    *bulk, spike = _beyond_chance(np.r_[values[:-1], 50.0], 200)
    assert np.ptp(bulk) == 0
    assert spike == pytest.approx(50, rel=0.05)


@flexible
def test_a_faint_effect_is_not_shrunk_to_zero(cls):
    ratios = []
    for seed in range(10):
        z, u, e = np.random.default_rng(seed).normal(size=(3, 2000))
        x, y = z + u, 0.03 * (z + u) + u + e
        wald = np.cov(z, y)[0, 1] / np.cov(z, x)[0, 1]
        ratios.append([cls().fit(outcome=y, treatment=x, instrument=z).marginal_ate(x), wald])
    assert np.polyfit(*np.transpose(ratios)[::-1], 1)[0] > 0.8


def fanning_out(n, rng):
    z, u, e = rng.normal(size=(3, n))
    x = z + u / 2
    return Draw(outcome=2 * x + (u + e) * (0.2 + z * z), treatment=x, instrument=z, truth=2 * x**0)


@every_capce
def test_weights_may_follow_the_instrument(cls):
    errors = mean_errors(fanning_out, {"auto": cls(), "none": cls(weighting="none")}, 3000, 20)
    assert errors["auto"] < errors["none"] / 2


def test_weights_on_the_instrument_do_not_move_a_misspecified_estimate():
    """A constant effect on a parabola is an average, which such weights would take elsewhere."""
    z, u, e = np.random.default_rng(0).normal(size=(3, 20_000))
    x = z + u / 2
    roles = {"outcome": x**2 + (u + e) * np.exp(z / 2), "treatment": x, "instrument": z}
    assert ParametricCAPCE(["1"]).fit(**roles).coef_ == pytest.approx(0, abs=0.1)


@every_capce
@pytest.mark.parametrize("outcome", ["event", "count", "amount", "blurred event"])
def test_weights_do_not_track_the_mean_of_an_outcome_with_a_point_mass(cls, outcome):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        z, w, u = rng.uniform(-1, 1, (3, 3000))
        rate = 0.06 * (1 + (z + u) / 4 + w / 3)
        y = rng.poisson(3 * rate) if outcome == "count" else 1.0 * (rng.random(3000) < rate)
        y = y * rng.lognormal(size=3000) if outcome == "amount" else y
        y = y + rng.normal(0, 0.003, 3000) if outcome == "blurred event" else y
        model = cls().fit(outcome=y, treatment=z + u, instrument=z, covariates=w)
        assert not model.settings_["efficient_weights"]


def test_weights_are_not_fitted_to_the_luck_of_clusters():
    """Each school's shock passes for a variance of its own, at its own value of the covariate."""
    used = []
    for seed in range(30):
        draw, rng = by_school(3000, np.random.default_rng(seed)), np.random.default_rng([1, seed])
        w = rng.normal(size=25)[draw.clusters]
        used.append(
            ParametricCAPCE().fit(**draw.roles(), covariates=w).settings_["efficient_weights"]
        )
    assert np.mean(used) <= 0.1
