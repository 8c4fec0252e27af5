"""Steps, kinks and spikes, as SciPy evaluates their coefficients."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

from fastcapce._features.families import Splines
from fastcapce._selection.sieve import sharp_shapes
from tests.helpers import assert_close


@pytest.mark.quick
def test_each_shape_has_the_size_that_is_stated():
    knots, scale = (0.0, 1.0, 1.5, 3.0, 3.2, 5.0, 8.0), 2.0
    shapes = sharp_shapes(Splines(0, knots, 3, summed=True), scale)
    steps, kinks, spikes = (
        BSpline(np.pad(knots, 2, "edge"), own, 2) for own in np.hsplit(shapes, [7, 13])
    )
    assert_close(steps(8.0) - steps(0.0), np.ones(7))
    assert_close(kinks(8.0, nu=1) - kinks(0.0, nu=1), np.full(6, 1 / scale))
    assert_close(spikes.integrate(0, 8), np.full(6, scale))
