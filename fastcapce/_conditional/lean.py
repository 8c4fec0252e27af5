"""The lean toward least squares that comes of each unit's noise in its own first stage."""

import numpy as np

from fastcapce._systems.layout import X, combination
from fastcapce._systems.system import System
from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY


def lean(moments: System, whiten: Floats, coef: Floats) -> Floats:
    """Return the part of one sample's moments c that this lean explains.

    Each instrument adds the covariance of its noise in x with its noise in y to the estimate's
    numerator. To first order that is a constant effect, whose size is Nagar's bias.
    """
    [regression], [of_errors] = moments.regressions, moments.scores(coef)
    layout, of_x = moments.layout, regression.explained[:, X]
    # All the instruments together would absorb the noise of a few clusters.
    given = regression.leading(min(len(layout.sample.instruments), len(layout.stage.excluded)))
    residual = regression.residual(combination(0 * coef, x=1.0), reduced=False)
    residual[layout.at.regressors] -= given @ of_x @ given @ regression.instruments
    upper, lower = np.hsplit(np.eye(2 * len(whiten)), 2)
    scores = [
        of_errors._replace(effect=upper @ whiten),
        of_errors._replace(residual=residual, effect=lower @ whiten),
    ]
    [covariance] = moments.measure([scores]).covariances()
    signal = whiten @ of_x
    return np.asarray(of_x * covariance.trace(len(whiten)) / max(float(signal @ signal), TINY))
