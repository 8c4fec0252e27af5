"""The table of hyperpriors gives each trait its own law, whatever the others are."""

import numpy as np

from fastcapce._selection.hyperprior import hyperprior


def test_traits_that_share_a_name_share_a_law_and_unused_ones_are_dropped():
    involved = np.array([[True, False, False], [False, False, True]])
    traits, mean, spread = hyperprior(
        {"size": np.ones(2), "degree": np.array([0, 2]), "involves a variable": involved}
    )
    assert traits.tolist() == [[1, 0, 1, 0], [1, 2, 0, 1]]
    assert mean.tolist() == [0, -1.5, 0, 0]
    assert spread.tolist() == [4, 1.5, 2.5, 2.5]
