"""Intervals allow for what the data cannot rule out."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from fastcapce import RKHSCAPCE, SieveCAPCE
from fastcapce._solvers.breaks import _SIZES, _scan
from fastcapce._solvers.widened_prior import RULED_OUT, _tenable
from tests.helpers import assert_close, holds, width_in_errors


def log_evidence(design, target):
    return multivariate_normal(cov=design @ design.T + np.eye(len(design))).logpdf(target)


@pytest.mark.quick
@pytest.mark.parametrize("copies", [1, 8])  # Fewer columns than moments, and more.
def test_a_prior_is_widened_just_as_far_as_the_evidence_allows(copies):
    rng = np.random.default_rng(0)
    d, root = rng.normal(size=(20, 6)), np.eye(6)[:, :2]
    addition = np.tile(np.eye(6)[:, 2:], copies)
    c = d @ [1, -1, 0.1, 0, 0, 0] + rng.normal(size=20)

    def evidence(added):
        return log_evidence(d @ np.c_[root, added], c)

    [found] = _tenable(root, [addition], d, c)
    least = max(evidence(addition * 2 ** (-k / 2)) for k in range(48)) - RULED_OUT
    assert evidence(found) >= least > evidence(2**0.5 * found)


@pytest.mark.quick
def test_the_widening_is_continuous_in_the_data():
    rng = np.random.default_rng(0)
    d, noise, axes = rng.normal(size=(20, 6)), rng.normal(size=20), np.eye(6)
    paths = (d @ [1, -1, bend, 0, 0, 0] + noise for bend in np.linspace(0, 1, 200))
    sizes = np.log2([_tenable(axes[:, :2], [9 * axes[:, 2:]], d, c)[0].max() ** 2 for c in paths])
    assert np.ptp(sizes) > 2
    assert abs(np.diff(sizes)).max() < 0.1


@pytest.mark.quick
def test_a_break_is_weighed_by_its_bayes_factor():
    rng = np.random.default_rng(0)
    design, shapes, c = rng.normal(size=(12, 3)), rng.normal(size=(12, 4)), rng.normal(size=12)
    expected = [[log_evidence(np.c_[design, size * s], c) for s in shapes.T] for size in _SIZES]
    found = _scan(design, c, shapes, np.zeros(4)).log_factors
    assert_close(found, np.array(expected) - log_evidence(design, c))


def faint(rng):
    z, u, e = rng.normal(size=(3, 700))
    x = 0.6 * z + u
    return x, z, x - x**2 / 10 + (u + e) / 1.5, 1 - x / 5


def censored(rng):
    z, u, e = rng.normal(size=(3, 4000))
    x = np.maximum(z + u + 0.3, 0)
    return x, z, x + x**2 / 12 + (u + e) / 1.5, 1 + x / 6


def skewed(rng):
    z, u, e = rng.normal(size=(3, 4000))
    x = np.exp(1.2 * z + 0.6 * u)
    return x, z, 3 * np.sqrt(1 + x) + u + e, 1.5 / np.sqrt(1 + x)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fastcapce.IdentificationWarning")
@pytest.mark.parametrize("cls", [SieveCAPCE, RKHSCAPCE])
@pytest.mark.parametrize("design", [faint, censored, skewed])
def test_a_curve_that_is_barely_seen_is_covered_and_so_is_its_average(cls, design):
    held, widths = [], []
    for seed in range(60):
        x, z, y, effect = design(np.random.default_rng(seed))
        model = cls().fit(outcome=y, treatment=x, instrument=z)
        pointwise = holds(model.marginal_effect_interval(x), effect)
        held.append([pointwise, holds(model.marginal_ate_interval(x), effect.mean())])
        widths.append(width_in_errors(model, [x], effect))
        assert model.marginal_ate(x) == pytest.approx(model.marginal_effect(x).mean())
    # Each must reach 90%, less two Monte Carlo errors.
    assert (np.mean(held, axis=0) + 2 * np.std(held, axis=0) / len(held) ** 0.5 >= 0.9).all()
    assert np.median(widths) < 7
