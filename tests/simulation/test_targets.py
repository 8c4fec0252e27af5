"""Each target holds what the fitted model itself gives, under every kind of estimator."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from econml.grf import CausalIVForest
from econml.iv.dml import DMLIV, NonParamDMLIV, OrthoIV
from econml.iv.dr import LinearDRIV
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

from benchmarks.tools.peers import sieve_tsls
from fastcapce import ParametricCAPCE, SieveCAPCE
from fastcapce.econml import as_econml
from fastcapce.simulation import At, Average, Draw, Group, Rejects, Study, grid, summarize
from fastcapce.simulation._runner import seed_for
from tests.simulation.studies import Slope, assert_same_rows, sloped, targeted

FOUR = ["estimate", "std_error", "lower", "upper"]


def by_region(n, rng):
    z, age, u, e = rng.normal(size=(4, n))
    region = rng.choice(["north", "south", "west"], n)
    x, truth = z + u, 1 + age + 2 * (region == "west")
    covariates = pd.DataFrame({"age": age, "region": region})
    y = truth * x + u + e
    return Draw(outcome=y, treatment=x, instrument=z, covariates=covariates, truth=truth)


def one_fit(design, model, targets, n=1000, **options):
    """Return a study's one row, its draw, and its estimator's seed."""
    rows = Study({"d": design}, {"m": model}, [n], 1, targets=targets, **options).run(1)
    draw = design(n, np.random.default_rng(seed_for(0, "d", n, 0).spawn(2)[0]))
    return rows.iloc[0], draw, int(seed_for(0, "d", n, 0, "m").generate_state(1)[0])


def fields(row, name, wanted=FOUR):
    return [row[f"{name}_{field}"] for field in wanted]


@pytest.mark.parametrize("wrap", [lambda model: model, as_econml], ids=["own", "adapter"])
def test_targets_are_the_models_own_answers(wrap):
    point = {"age": 1.0, "region": "west"}
    targets = {
        "ate": Average(),
        "old": At(0.5, point, truth=4),
        "listed": At(0.5, [1.0, "west"]),
        "west": Group("region", "west"),
        "varies": Rejects("constant_in_covariates"),
        "ages": Rejects("constant_in_covariates", "age"),
    }
    row, draw, _ = one_fit(by_region, wrap(SieveCAPCE()), targets)
    model = SieveCAPCE().fit(**draw.roles())
    adapter = as_econml(SieveCAPCE()).fit(
        draw.outcome, draw.treatment, Z=draw.instrument, X=draw.covariates
    )
    at = adapter.marginal_effect_inference(0.5, point)
    west = model.effect_by(draw.covariates.assign(x=draw.treatment), "region").table.loc["west"]
    assert fields(row, "ate") == list(model.average_effect_)
    assert (
        fields(row, "old")
        == fields(row, "listed")
        == [*at.point_estimate, *at.stderr, *np.ravel(at.conf_int())]
    )
    assert fields(row, "west") == pytest.approx(west[FOUR].tolist(), rel=1e-9)
    assert row["varies_p_value"] == model.diagnostics_.constant_in_covariates.p_value
    assert row["ages_p_value"] == model.diagnostics_.constant_in_each["age"].p_value
    truths = draw.truth.mean(), 4, draw.truth[draw.covariates["region"] == "west"].mean()
    assert [row[f"{name}_truth"] for name in ("ate", "old", "west")] == pytest.approx(truths)


def test_the_studys_alpha_and_the_draws_weights_reach_the_targets():
    def weighted(n, rng):
        draw = sloped(n, rng, tilt=1)
        return replace(draw, weights=np.exp(draw.covariates / 2))

    targets = {"ate": Average(), "bends": Rejects("constant_in_treatment")}
    model = ParametricCAPCE(["1", "x"], covariance="corrected")
    row, draw, _ = one_fit(weighted, model, targets, alpha=0.3173)
    assert row["ate_upper"] - row["ate_estimate"] == pytest.approx(row["ate_std_error"], rel=1e-3)
    assert row["ate_truth"] == pytest.approx(draw.truth @ draw.weights / draw.weights.sum())
    assert row["bends_alpha"] == 0.3173


@pytest.mark.parametrize(
    "truth",
    [
        lambda effect: effect + 1,
        lambda effect, n, tilt=5: effect + n / 50 + tilt - 5,
        lambda **own: own["effect"] + own["strength"],
        lambda own: own["effect"] + own["strength"],
    ],
)
def test_a_truth_is_a_function_of_the_parameters(truth):
    designs = grid(sloped, effect=[2, lambda rng: rng.normal()], strength=1)
    rows = Study(designs, {"peer": Slope()}, [50], 2, targets={"ate": Average(truth)}).run(1)
    assert rows["ate_truth"].tolist() == pytest.approx((rows["effect"] + 1).tolist())


def test_a_function_gives_a_number_fields_or_parts_and_cannot_spoil_the_draw():
    def spoil(model, draw):
        draw.outcome[:] = draw.treatment[:] = 0
        return True

    targets = {
        "spoil": spoil,
        "first": lambda model, draw: draw.outcome[0],
        "own": lambda model, draw: model.average_effect_,
        "parts": lambda model, draw: {"a": {"estimate": 1, "truth": 2}, "b": {"p_value": 0.5}},
        "table": lambda model, draw: pd.DataFrame({"estimate": [3, 4]}, ["u", "v"]),
        "curve": At(np.arange(11) / 8, 0, truth=np.arange(11)),
    }
    row, draw, _ = one_fit(sloped, ParametricCAPCE(), targets)
    model = ParametricCAPCE().fit(**draw.roles())
    assert (row["spoil_estimate"], row["first_estimate"]) == (1, draw.outcome[0])
    assert fields(row, "own") == list(model.average_effect_)
    parts = ["parts_a_estimate", "parts_a_truth", "parts_b_p_value", "table_v_estimate"]
    assert row[parts].tolist() == [1, 2, 0.5, 4]
    assert row.filter(regex="curve.*estimate").tolist() == [
        *model.marginal_effect(np.arange(11) / 8, 0)
    ]
    assert row.filter(regex="curve.*truth").tolist() == list(range(11))


def test_a_target_that_fails_spoils_no_other():
    targets = {
        "bad": lambda model, draw: (1, 2),
        "ate": Average(),
        "none": Group(lambda d: d.truth > 9),
    }
    study = Study({"d": sloped}, {"peer": Slope()}, [50], 2, test_size=9, targets=targets)
    rows = study.run(1)
    assert rows["error"].str.startswith("target 'bad': TypeError: its estimate must be").all()
    assert rows[["mse", "ate_estimate"]].notna().all(axis=None)
    assert rows[["bad_estimate", "none_truth"]].isna().all(axis=None)
    assert summarize(rows)["failures"].tolist() == [0]


def test_targets_alone_draw_no_test_rows_and_need_no_truth_in_the_draw():
    sizes = []

    def design(n, rng):
        sizes.append(n)
        return replace(sloped(n, rng), truth=None)

    study = Study({"d": design}, {"peer": Slope()}, [50], 20, targets={"ate": Average(1)})
    rows = study.run(1)
    assert (set(sizes), len(sizes) < 25, rows["mse"].isna().all()) == ({50}, True, True)
    with pytest.raises(ValueError, match="no truth to score fresh rows"):
        replace(study, test_size=9).run(1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Average, "must be an Average"),
        (lambda: lambda model: 1, "function of the model and the draw"),
        (lambda: Average("1"), "truth must be a number"),
        (lambda: Average(lambda efect: efect), r"design .* The design has \['n', 'effect'"),
        (lambda: Average(lambda a, b: 1), "which are no parameters"),
        (lambda: Average(lambda: np.nan), "must be finite"),
        (lambda: At(0), r"one value for each of the covariates \['w'\]"),
        (lambda: At(0, {"v": 1}), r"no value for the covariates \['w'\]"),
        (lambda: At([0, 1], 0, [1, 2, 3]), "2 points, and 3 truths"),
        (lambda: Group("v"), "unknown covariate 'v'"),
        (lambda: Rejects("constant"), "Did you mean"),
        (lambda: Rejects("constant_in_covariates", "v"), "unknown covariate 'v'"),
    ],
)
def test_a_bad_target_is_refused_before_any_fit(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        targeted(targets={"t": make()}).run(1)


class Logged(DMLIV):
    def fit(self, *arguments, **keywords):
        return super().fit(*arguments, **keywords)


def linear_models(*names):
    return {f"model_{name}": LinearRegression() for name in names}


ECONML = {
    "OrthoIV": lambda: OrthoIV(**linear_models("y_xw", "t_xw", "z_xw")),
    "DMLIV": lambda: DMLIV(**linear_models("y_xw", "t_xw", "t_xwz")),
    "NonParamDMLIV": lambda: NonParamDMLIV(**linear_models("y_xw", "t_xw", "t_xwz", "final")),
    "LinearDRIV": lambda: LinearDRIV(
        **linear_models("y_xw", "t_xw", "z_xw", "tz_xw"), flexible_model_effect=LinearRegression()
    ),
    "a subclass": lambda: Logged(**linear_models("y_xw", "t_xw", "t_xwz")),
    "SieveTSLS": lambda: sieve_tsls(1),
    "CausalIVForest": lambda: CausalIVForest(n_estimators=24, min_samples_leaf=30),
}


@pytest.mark.parametrize("name", ECONML)
def test_econmls_estimators_run_as_they_are(name):
    targets = {"ate": Average(), "west": Group("region", "west"), "at": At(0, [0, "south"], 1)}
    row, _, _ = one_fit(by_region, ECONML[name](), targets, 3000, test_size=200)
    assert (row["error"], row["mse"] < 0.6) == (None, True)
    for target in targets:
        assert row[f"{target}_estimate"] == pytest.approx(row[f"{target}_truth"], abs=0.6)
    assert np.isfinite(row["width"]) == (name in ("OrthoIV", "LinearDRIV", "CausalIVForest"))

    def alone(n, rng):
        return replace(sloped(n, rng), covariates=None, clusters=np.arange(n).astype(str))

    row, _, _ = one_fit(alone, ECONML[name](), {"ate": Average(), "at": At(0)}, 3000)
    assert [row["ate_estimate"], row["at_estimate"]] == pytest.approx([1, 1], abs=0.15)


def test_econmls_answers_are_those_of_a_fit_by_hand():
    row, draw, seed = one_fit(sloped, ECONML["OrthoIV"](), {"ate": Average(), "at": At(0, 2)})
    model, w = ECONML["OrthoIV"](), draw.covariates[:, None]
    model.random_state = seed
    mean = model.fit(draw.outcome, draw.treatment, Z=draw.instrument, X=w).ate_inference(w)
    point = model.effect_inference([[2]])
    assert fields(row, "ate") == pytest.approx(
        [mean.mean_point, float(mean.stderr_mean), *mean.conf_int_mean()]
    )
    assert fields(row, "at") == pytest.approx(
        np.ravel([point.point_estimate, point.stderr, *point.conf_int()])
    )


def test_a_role_that_econml_cannot_take_is_an_error():
    def panel(n, rng):
        return replace(sloped(n, rng), absorb=np.arange(n) % 5)

    row, _, _ = one_fit(panel, ECONML["OrthoIV"](), {"ate": Average()})
    assert row["error"] == "TypeError: OrthoIV cannot take the design's absorb."


def test_unseeded_parts_give_the_same_rows_and_leave_the_global_generator_alone(tmp_path):
    def study(runs):
        model = DMLIV(model_y_xw=RandomForestRegressor(2), **linear_models("t_xw", "t_xwz"))
        return Study({"d": sloped}, {"m": model}, [100], runs, targets={"ate": Average()})

    before = repr(np.random.get_state())  # noqa: NPY002
    study(1).run(1, store=tmp_path)
    assert repr(np.random.get_state()) == before  # noqa: NPY002
    assert_same_rows(study(2).run(1, store=tmp_path), study(2).run(1))
