"""Designs with parameters, and designs that draw their own."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.designs.drawn import DrawnDesign
from benchmarks.designs.noisy import KINDS, RandomDesign
from fastcapce import DataWarning, ParametricCAPCE
from fastcapce.simulation import Average, Study, grid, two_samples
from fastcapce.simulation._fixed_truth import truth_moves
from tests.simulation.studies import Slope, assert_same_rows, sloped

LINEAR = {"p": ParametricCAPCE(["1"])}


def normal(rng):
    return rng.normal(0, 3)


def test_each_combination_is_a_design_and_each_parameter_a_column():
    designs = grid(sloped, strength=np.array([0.5, 1]), effect=range(3), tilt=0)
    assert set(designs) == set(grid(sloped, tilt=[0.0], effect=(0, 1, 2), strength=[1, 0.5]))
    study = Study(designs | {"plain": sloped}, LINEAR, [5000], 1, targets={"ate": Average()})
    rows = study.run(1)
    assert list(rows)[:5] == ["design", "strength", "effect", "tilt", "estimator"]
    assert rows[["strength", "effect"]][:6].to_numpy().tolist() == [
        [strength, effect] for strength in (0.5, 1) for effect in range(3)
    ]
    np.testing.assert_allclose(rows["ate_estimate"][:6], rows["effect"][:6], atol=0.15)
    assert rows.loc[6, ["strength", "effect"]].isna().all()


def test_labels_stand_for_values_that_a_column_cannot_hold():
    def design(n, rng, shape):
        return sloped(n, rng, effect=shape(0.0))

    designs = grid(design, shape={"sine": np.sin, "cosine": np.cos})
    rows = Study(designs, LINEAR, [50], 1, targets={"ate": Average()}).run(1)
    assert rows[["shape", "ate_truth"]].to_numpy().tolist() == [["sine", 0], ["cosine", 1]]
    with pytest.raises(TypeError, match=r"parameter 'shape' is a function.*label it in a dict"):
        Study(grid(design, shape=[np.sin]), LINEAR, [50], 1).run(1)


@pytest.mark.parametrize("form", ["one", "inside", "outside"])
def test_a_drawn_parameter_is_shared_by_all_of_a_run(form):
    designs = grid(two_samples(sloped) if form == "inside" else sloped, effect=normal, tilt=0)
    if form == "outside":
        designs = {name: two_samples(own) for name, own in designs.items()}
    study = Study(designs, LINEAR | {"again": ParametricCAPCE(["1"])}, [2000, 3000], 5, test_size=9)
    rows = study.run(1)
    assert (rows["effect"].nunique(), rows.groupby("run")["effect"].nunique().max()) == (5, 1)
    assert rows["mse"].max() < 0.02 * (1 + rows["effect"].abs().max()) < rows["effect"].var()
    assert_same_rows(replace(study, sizes=[3000]).run(1), rows.query("n == 3000"))
    assert set(replace(study, seed=1).run(1)["effect"]).isdisjoint(rows["effect"])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"efect": 1}, "unexpected keyword argument 'efect'"),
        ({"n": [1, 2]}, "Give the sizes to Study"),
        ({"width": 1}, "name of a column"),
        ({"effect": []}, "has no values"),
        ({"effect": [1, 1.0]}, "has the value 1 twice"),
        ({"effect": [object()]}, "Label fixed values in a dict"),
    ],
)
def test_bad_grids(values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        grid(sloped, **values)


def with_truth(function):
    def design(n, rng):
        draw = sloped(n, rng)
        return replace(draw, truth=function(rng, draw.treatment, draw.covariates))

    return design


MOVING = {
    "constant": lambda n, rng: sloped(n, rng, effect=rng.normal()),
    "coin": lambda n, rng: sloped(n, rng, effect=rng.choice([0, 1])),
    "with the strength": lambda n, rng: sloped(n, rng, *[rng.uniform(1, 2)] * 3),
    "from a seed": lambda n, rng: sloped(
        n, own := np.random.default_rng(rng.integers(2**32)), tilt=own.normal()
    ),
    "barely": with_truth(lambda rng, x, w: rng.uniform(0.99, 1.01) + x * w),
    "frequency": with_truth(lambda rng, x, w: np.cos(rng.uniform(1, 2, 3)[2] * x)),
    "step": with_truth(lambda rng, x, w: rng.normal() * (w > 1)),
    "shape": with_truth(lambda rng, x, w: rng.choice([np.sin, np.cos])(w)),
}


@pytest.mark.parametrize("kind", MOVING)
def test_a_design_that_draws_its_own_parameters_is_noticed(kind):
    study = Study({"sound": sloped, kind: MOVING[kind]}, {"peer": Slope()}, [100], 1)
    with pytest.warns(DataWarning, match=f"design '{kind}' draws its own parameters.*grid"):
        study.run(1)


def test_sound_designs_are_not_suspected():
    def by_cluster(n, rng):
        draw, w = sloped(n, rng), rng.normal(size=3)[rng.integers(0, 3, n)]
        return replace(draw, covariates=w, truth=np.sin(w))

    designs = [
        *map(DrawnDesign, range(30)),
        *(RandomDesign(kind, 0) for kind in KINDS),
        by_cluster,
        lambda n, rng: sloped(n, rng, strength=rng.uniform(1, 2), tilt=1),
        with_truth(lambda rng, x, w: np.array([rng.normal() for _ in x])),
    ]
    assert not any(truth_moves(design, 400) for design in designs)
