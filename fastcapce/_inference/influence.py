"""How an answer's variance is spread over the independent units: its degrees of freedom."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY, covariance_root, squared_norms

# An answer has no interval if more of its variance than this is where no residual can show it.
_MOST_UNSEEN = 0.1
_CELLS_AT_ONCE = 2**17  # Keeps the units' shares in the processor's cache.


@dataclass(frozen=True, eq=False)
class Influence:
    """One sample's share in the error of k coefficients.

    The shares are those that errors of one variance would give, and so do not depend on luck.

    Attributes
    ----------
    covariance : ndarray, shape (k, k)
        The sampling covariance, corrected for leverage.
    n_others, others : int, and ndarray of shape (k, k)
        The number of units that have no loadings, and their share. It is empty if they are all.
    loadings : ndarray, shape (units, m, k)
        A root of each influential unit's share.
    alone : ndarray, shape (j, k)
        A root of the share that the fit follows exactly, because it lies in one unit.
    ways : ndarray, shape (2, k, k), optional
        Under two-way clusters, what each way alone gives. No answer's variance is below either.
    df : int, optional
        Degrees of freedom that a convention fixes.
    """

    covariance: Floats
    n_others: int
    others: Floats
    loadings: Floats
    alone: Floats
    ways: Floats | None = None
    df: int | None = None

    @classmethod
    def spread_evenly(cls, covariance: Floats, n_units: int) -> "Influence":
        """Return a share in which no unit stands out."""
        none = np.zeros((0, len(covariance)))
        return cls(covariance, n_units, np.zeros((0, 0)), none[:, None], none)

    @cached_property
    def root(self) -> Floats:
        """R with RᵀR equal to the covariance."""
        return covariance_root(self.covariance)

    @property
    def even(self) -> bool:
        """Whether no unit stands out."""
        return not len(self.loadings)

    def shortfall(self, gradients: Floats) -> Floats | float:
        """Return how far each answer's variance is below what one way of clustering gives it."""
        if self.ways is None:
            return 0.0
        largest = ((self.ways @ gradients) * gradients).sum(axis=1).max(axis=0)
        return np.asarray(np.maximum(largest - squared_norms(self.root @ gradients), 0.0))

    def degrees_of_freedom(self, gradients: Floats) -> Floats:
        """Return one less than the effective number of units, and zero where one stands alone."""
        if self.even:
            return np.full(gradients.shape[1], float(self.df or self.n_others - 1))
        others = squared_norms(self._others_root @ gradients)
        total, squares = others.copy(), others * others / max(self.n_others, 1)
        count, height, size = self.loadings.shape
        step = max(_CELLS_AT_ONCE // max(height * len(total), 1), 1)
        for start in range(0, count, step):
            some = self.loadings[start : start + step]
            values = (some.reshape(-1, size) @ gradients).reshape(len(some), height, len(total))
            shares = np.einsum("uhm,uhm->um", values, values)
            total += shares.sum(axis=0)
            squares += squared_norms(shares)
        found = np.maximum(total * total / np.maximum(squares, TINY) - 1, 1.0)
        if self.df:
            found[:] = self.df
        found[squared_norms(self.alone @ gradients) > _MOST_UNSEEN * total] = 0.0
        return np.asarray(found)

    def joint_degrees_of_freedom(self, gradients: Floats) -> float:
        """Return those of Hotelling's T² for several answers, after Tipton and Pustejovsky."""
        if self.even:
            return float(self.df or self.n_others - 1)
        others, loadings = self._others_root @ gradients, self.loadings @ gradients
        stacked = np.concatenate([others, loadings.reshape(-1, gradients.shape[1])])
        whiten = np.linalg.pinv(np.linalg.qr(stacked, mode="r"))
        others, loadings, count = others @ whiten, loadings @ whiten, gradients.shape[1]
        if (
            len(self.alone)
            and np.linalg.norm(self.alone @ gradients @ whiten, 2) ** 2 > _MOST_UNSEEN
        ):
            return 0.0
        traces = (loadings * loadings).sum(axis=(1, 2))
        spread = traces @ traces + ((loadings @ loadings.mT) ** 2).sum()
        spread += (others * others).sum() ** 2 * (1 + 1 / count) / max(self.n_others, 1)
        return self.df or max(count * (count + 1) / max(float(spread), TINY) - 1, 1.0)

    @cached_property
    def _others_root(self) -> Floats:
        return covariance_root(self.others)
