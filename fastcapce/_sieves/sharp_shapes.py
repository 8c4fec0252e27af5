"""The sharpest shapes that one column's splines can take."""

import numpy as np

from fastcapce._features.families import Splines
from fastcapce._types import Floats


def sharp_shapes(splines: Splines, scale: float) -> Floats:
    """Return the coefficients (splines, shapes) of a step, a kink and a spike at each place.

    They are shapes of the effect, for a column of that `scale`. A step has a height of one, a kink
    turns by one for each scale, and a spike in x adds up to a jump of one scale in the outcome.
    """
    degree = splines.degree - splines.summed
    knots = np.pad(splines.knots, degree, "edge")
    starts, ends = knots[: -degree - 1], knots[degree + 1 :]
    # A line has its own values at Greville's places as its coefficients.
    places = (
        np.convolve(knots[1:-1], np.ones(degree) / degree, "valid")
        if degree
        else (starts + ends) / 2
    )
    gaps = (places[:, None] - places) / scale
    steps, kinks = np.sign(gaps[:, :-1] + gaps[:, 1:]) / 2, abs(gaps[:, 1:-1]) / 2
    spikes = np.diag((degree + 1) * scale / (ends - starts))[:, 1:-1]
    return np.concatenate([steps, kinks, *[spikes] * splines.summed], axis=1)
