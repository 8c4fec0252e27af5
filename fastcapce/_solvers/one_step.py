"""The one-step correction, which takes a prior's shrinkage out of an average of the effect.

To an average a′β̂ it adds γ′(c − Dβ̂), with Dᵀγ near to a. That is the correction of debiased
machine learning, and γ stands for the Riesz representer of a.
"""

from typing import NamedTuple

import numpy as np

from fastcapce._solvers.ridge import Ridge
from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY, identity, squared_norms

_RIDGE_PER_NOISE = 5.0  # With less, averages get wider and cover no better.


class FlatEffects(NamedTuple):
    """The effects that vary with the covariates alone, and so are flat in the treatment.

    Attributes
    ----------
    root : ndarray, shape (k, m)
        Their coefficients. They are orthonormal over the rows, under any efficient weights.
    means : ndarray, shape (k,)
        The overall average's a.
    unit : float
        The size of an effect that would explain all of the outcome's spread.
    concentration : float
        The first stage's concentration parameter.
    """

    root: Floats
    means: Floats
    unit: float
    concentration: float


class OneStep(NamedTuple):
    """Takes averages to weights on estimates of what a fit has missed of each flat effect.

    The `response` (m, m) says how far those estimates move with the effects in the `root` (k, m).
    """

    root: Floats
    response: Floats

    def weights(self, gradients: Floats) -> Floats:
        """Return those (m, q) that leave each of some averages (k, q) free of shrinkage."""
        own = self.root.T @ gradients
        seen = (own * (self.response @ own)).sum(axis=0)
        return np.asarray(own * (squared_norms(own) / np.maximum(seen, TINY)))


def one_step(flat: FlatEffects, d: Floats) -> tuple[OneStep, Floats]:
    """Return the correction, and the gain (m, r) that takes whitened c − Dβ̂ to its estimates."""
    seen, mean = d @ flat.root, flat.root.T @ flat.means
    # As in Fuller's estimator, this keeps a correction finite where the instruments show nothing.
    least = flat.unit**-2
    # Inverting D amplifies its noise, whose share is about the effects' number over the
    # concentration. So a ridge follows that, up to the information on the overall average.
    share = min(_RIDGE_PER_NOISE * len(mean) / max(flat.concentration, TINY), 1.0)
    ridge = share * (information := float(np.sum((seen @ mean) ** 2) / (mean @ mean))) + least
    gain = Ridge(identity(len(mean)), ridge).gain(seen)
    return OneStep(
        flat.root, gain @ seen + least / (information + ridge) * identity(len(mean))
    ), gain
