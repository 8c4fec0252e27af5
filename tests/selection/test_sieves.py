"""The default sieve finds the shape of the effect."""

import numpy as np
import pytest

from benchmarks.designs.suite import DESIGNS
from fastcapce import SieveCAPCE
from tests.helpers import mean_errors


@pytest.mark.parametrize(
    ("name", "winner"), [("bump-in-covariate", "bspline"), ("quadratic", "linear")]
)
def test_the_sieve_chooses_its_basis(name, winner):
    model = SieveCAPCE().fit(**DESIGNS[name](5000, np.random.default_rng(0)).roles())
    assert next(iter(model.settings_["models"])).startswith(winner)


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_the_sieve_explains_most_of_every_design(name):
    truth = DESIGNS[name](5000, np.random.default_rng(0)).truth
    assert mean_errors(DESIGNS[name], {"it": SieveCAPCE()}, 4000, 2)["it"] < 0.15 * np.mean(
        truth**2
    )
