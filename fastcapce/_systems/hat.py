"""What a fit takes out of its own residuals, which is what makes them smaller than the errors."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fastcapce._systems.regression import Regression
from fastcapce._types import Floats
from fastcapce.kernels._linalg import svd

_FAINT = 0.1  # A direction that a penalty leaves less of than this adds little to any variance.
_AS_GOOD_AS_FREE = 0.5  # From this share on, the data decide a direction more than the penalty.


class Hat(NamedTuple):
    """One sample's hat matrix, as orthonormal `forms` in the regressors.

    Attributes
    ----------
    shares : ndarray
        How much of each form the fit follows: one, unless a penalty shrinks it.
    watched : ndarray
        The forms that the estimate depends on, in which a unit's leverage is its influence.
    """

    forms: Floats
    shares: Floats
    watched: Floats

    @classmethod
    def of(cls, regression: Regression, smoother: Floats, *, reduced: bool = False) -> "Hat":
        """Fit the nuisance, and `smoother @` the moments; or if `reduced`, all the instruments."""
        shares, directions = _followed(smoother)
        forms = directions @ regression.instruments
        watched = _freedom(shares)[:, None] ** 0.5 * forms
        if reduced:
            forms, shares = regression.instruments, np.ones(len(regression.instruments))
        shares = np.concatenate([np.ones(regression.n_nuisance), shares])
        return cls(np.concatenate([regression.nuisance, forms]), shares, watched)

    @property
    def freedom(self) -> Floats:
        """How far the data, and not a penalty, decide each form."""
        return _freedom(self.shares)


def _freedom(shares: Floats) -> Floats:
    return np.minimum(shares / _AS_GOOD_AS_FREE, 1.0)


def _followed(smoother: Floats) -> tuple[Floats, Floats]:
    """Return the singular values that are not faint, up to one, and their right vectors."""
    squares = smoother.T @ smoother
    # Most are next to zero, and a pivoted Cholesky factor drops those far sooner than an SVD.
    factor, pivots, rank, _ = lapack.dpstrf(squares, tol=_FAINT**2 / len(squares) ** 2)
    root = np.zeros((max(rank, 1), len(squares)))
    root[:rank, pivots - 1] = np.triu(factor[:rank])
    _, values, vectors = svd(root)
    kept = values > _FAINT
    return np.minimum(values[kept], 1.0), vectors[kept]
