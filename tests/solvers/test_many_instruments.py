"""A first stage that does not fit its own rows' noise."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS, IVLIML
from scipy.integrate import quad

from fastcapce import ParametricCAPCE, SieveCAPCE
from fastcapce._solvers.many_instruments import _PURE_NOISE_LOG_ODDS, _noise_shares
from tests.helpers import assert_close, every_capce, holds, two_stage

pytestmark = pytest.mark.filterwarnings("ignore::fastcapce.IdentificationWarning")


def courts(seed, kind="plain", n=2000, count=40):
    """Return cases dealt to judges, with an effect of one and a first-stage F of about four."""
    rng = np.random.default_rng(seed)
    loads = np.linspace(0.2, 1.8, count) if kind == "uneven" else np.ones(count)
    judge, (u, e), more = rng.choice(count, n, p=loads / count), rng.normal(size=(2, n)), {}
    strength = 0.25
    if kind == "clustered":  # Each sitting has one judge, and a shock.
        more["clusters"] = sitting = np.arange(n) // 5
        judge, u, strength = sitting % count, 0.7 * (u + rng.normal(size=n)[sitting]), 0.45
    if kind == "weighted":
        more["weights"], strength = rng.lognormal(0, 0.7, n), 0.35
    # Errors go together only under the judges with few cases, where a plain correction misses them.
    link = np.where(loads[judge] < 1, 0.9, -0.3) if kind == "uneven" else 0.8
    x = strength * np.linspace(-1.7, 1.7, count)[judge * 7 % count] + u
    y = x + link * u + 0.5 * e
    return dict(outcome=y, treatment=x, instrument=pd.Series(pd.Categorical(judge)), **more)


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("model", [ParametricCAPCE(["1"]), SieveCAPCE()], ids=repr)
@pytest.mark.parametrize("kind", ["plain", "uneven", "clustered", "weighted"])
def test_many_instruments_leave_no_lean_and_intervals_cover(model, kind):
    errors, leans, held = [], [], []
    for seed in range(100):
        roles = courts(seed, kind)
        errors.append(model.fit(**roles).marginal_ate(roles["treatment"]) - 1)
        held.append(holds(model.marginal_ate_interval(roles["treatment"]), 1))
        leans.append(two_stage().fit(**roles).coef_.item() - 1)
    assert abs(np.mean(errors)) < np.mean(leans) / 3
    assert 0.89 <= np.mean(held) <= 0.99


def test_the_correction_is_nagars_where_the_judges_are_alike():
    """With one leverage for all rows, the estimate is a k-class one with k − 1 ≈ (K − 2) / n."""
    rng, n, count = np.random.default_rng(0), 1200, 30
    judge, (u, e) = np.arange(n) % count, rng.normal(size=(2, n))
    x = 0.4 * rng.normal(size=count)[judge] + u
    y, z = x + u + e, np.eye(count)[judge, 1:]
    kappa = 1 + (count - 3) / (n - count)
    theirs = IVLIML(y, np.ones(n), x, z, kappa=kappa).fit()
    ours = ParametricCAPCE(["1"]).fit(outcome=y, treatment=x, instrument=z)
    assert ours.coef_.item() == pytest.approx(theirs.params.iloc[-1], abs=1e-3)
    assert abs(ours.coef_ - two_stage().fit(outcome=y, treatment=x, instrument=z).coef_) > 0.05


def test_the_textbook_form_is_two_stage_least_squares_however_many_the_instruments():
    roles = courts(0)
    z = pd.get_dummies(roles["instrument"], drop_first=True, dtype=float).to_numpy()
    theirs = IV2SLS(roles["outcome"], np.ones(len(z)), roles["treatment"], z).fit()
    ours = two_stage().fit(**roles)
    assert_close(ours.coef_, theirs.params.to_numpy()[1:])
    assert_close(ours.cov_, theirs.cov.to_numpy()[1:, 1:])


def test_two_samples_are_not_attenuated():
    found = []
    for seed in range(60):
        first, second = (
            {"x": r["treatment"], "y": r["outcome"], "z": r["instrument"]}
            for r in (courts([seed, 0]), courts([seed, 1]))
        )
        roles = {"outcome": "y", "treatment": "x", "instrument": "z", "outcome_data": second}
        found.append([m.fit(first, **roles).coef_ for m in (ParametricCAPCE(["1"]), two_stage())])
    corrected, plain = np.median(found, axis=0)
    assert abs(corrected - 1) < 0.08
    assert plain < 0.85


def test_the_bootstrap_is_centred_and_as_wide_as_the_formula():
    roles = courts(0)
    analytic = ParametricCAPCE(["1"]).fit(**roles)
    draws = ParametricCAPCE(["1"], inference="bootstrap").fit(**roles).bootstrap_coef_
    error = analytic.cov_.item() ** 0.5
    assert abs(draws.mean() - analytic.coef_) < error / 8
    assert draws.std() == pytest.approx(error, rel=0.1)


@every_capce
def test_a_curve_is_traced_by_the_index_of_many_instruments(cls):
    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        z, (u, e) = rng.binomial(2, 0.4, (6000, 30)), rng.normal(size=(2, 6000))
        x = (z - 0.8) @ np.linspace(-0.4, 0.4, 30) + u
        model = cls().fit(outcome=x**2 / 4 + u + e, treatment=x, instrument=z)
        errors.append(np.mean((model.marginal_effect(x) - x / 2) ** 2))
    assert np.mean(errors) < np.var(x / 2) / 30


@pytest.mark.slow
def test_a_small_sample_gets_few_instruments_and_stays_near_the_two_stage_estimate():
    gaps = []
    for seed in range(100):
        z, w, u, e = np.random.default_rng(seed).normal(size=(4, 70))
        x = 0.7 * z + u
        roles = {"outcome": x + w + u + e / 2, "treatment": x, "instrument": z}
        model = SieveCAPCE().fit(**roles, covariates=w)
        assert model.diagnostics_.n_instruments <= 70 / 10
        gaps.append(model.marginal_ate(x, w) - two_stage().fit(**roles, controls=w).coef_)
    assert abs(np.median(gaps)) < 0.06


@pytest.mark.quick
@pytest.mark.parametrize(("count", "squares"), [(1, 0.5), (1, 12.0), (9, 8.0), (40, 300.0)])
def test_the_share_of_noise_is_its_posterior_mean(count, squares):
    def moment(power):
        def weighed(share):
            return share ** (count / 2 + power) * np.exp(-share * squares / 2)

        slab = quad(lambda share: weighed(share) / 2 / share**0.5, 0, 1, epsabs=0)[0]
        return slab + np.exp(_PURE_NOISE_LOG_ODDS) * weighed(1.0)

    mean, square = moment(1) / moment(0), moment(2) / moment(0)
    _, later_tier = np.transpose(_noise_shares(np.array([1, count]), np.array([1.0, squares])))
    assert tuple(later_tier) == pytest.approx((mean, square - mean**2))
