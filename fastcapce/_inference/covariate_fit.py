"""A regression on the nuisance, in which the covariates' functions have first claim."""

from functools import cached_property

import numpy as np

from fastcapce._features.products import Features
from fastcapce._first_stage.stage import CONSTANT
from fastcapce._noise.part import Part
from fastcapce._passes.scores import INFLUENTIAL
from fastcapce._systems.layout import Layout, mass
from fastcapce._types import Floats
from fastcapce.kernels._linalg import svd, whitener

# A control of which the covariates leave less than this share, such as the square or the log of
# one, cannot be held at its mean as they vary. It follows them instead.
_DETERMINED = 1e-3
# A unit with less leverage on the covariates' functions costs a level's interval at most a couple
# of points of coverage, and there are too many such units to examine.
_HIGH_LEVERAGE = 0.1


class CovariateFit:
    """One sample's regression on the nuisance, from its Gram matrix.

    Attributes
    ----------
    means : ndarray
        Of the nuisance.
    confounded : bool
        Whether some controls together repeat a function of the covariates.
    """

    def __init__(self, layout: Layout, part: Part, gram: Floats) -> None:
        self._layout, self._at, size = layout, layout.at, layout.n_nuisance
        w, places = self._at.covariates, np.arange(size)
        self._unit_mass = mass(gram) * part.kish_factor / part.n_units
        self.means, squares = gram[CONSTANT, :size] / mass(gram), gram.diagonal()
        self._centered = centered = gram[:size, :size] - gram[CONSTANT, :size] * self.means[:, None]
        self._whiten = whitener(centered[w, w], squares[w])

        shared = self._whiten @ centered[w]
        left = centered - shared.T @ shared
        controls = places[self._at.controls]
        free = controls[left[controls, controls] > _DETERMINED * centered[controls, controls]]
        block = np.ix_(free, free)
        of_controls = whitener(left[block], squares[free])
        rank = len(of_controls)
        self.confounded = rank < len(free) and rank < len(whitener(centered[block], squares[free]))

        # Orthonormal forms with a mean of zero: those in w, and then what the controls add.
        self._forms = forms = np.zeros((len(shared) + rank, size))
        of_covariates, added = forms[: len(shared)], forms[len(shared) :]
        of_covariates[:, w], added[:, free] = self._whiten, of_controls
        added[:, w] = -of_controls @ shared[:, free].T @ self._whiten
        forms[:, CONSTANT] = -forms @ self.means

    def sides(self, controls: Floats) -> Floats:
        """Return the forms whose sums give the coefficients of a constant and of the covariates.

        The constant is that at some values of the `controls`, less the mean.
        """
        w = self._at.covariates
        point = -self.means
        point[CONSTANT], point[self._at.controls] = 0.0, controls + point[self._at.controls]
        return np.asarray(np.vstack([self._forms @ point, self._forms[:, w].T]) @ self._forms)

    @property
    def directions(self) -> Floats:
        """Orthonormal forms that span all on which the covariates' coefficients depend."""
        return self._spectrum[0]

    @property
    def watched(self) -> Floats:
        """Those of them in which a unit may have high leverage, scaled to flag it if it has."""
        directions, leverages = self._spectrum
        thin = directions[leverages * self._unit_mass > _HIGH_LEVERAGE]
        return np.asarray(thin * (INFLUENTIAL / _HIGH_LEVERAGE) ** 0.5)

    @property
    def unseen(self) -> Floats:
        """Combinations of a constant and the covariates' functions that are zero in every row."""
        w, forms = self._at.covariates, np.eye(self._whiten.shape[1])[~self._whiten.any(axis=0)]
        forms -= forms @ self._centered[w, w] @ self._whiten.T @ self._whiten
        return np.column_stack([-forms @ self.means[w], forms])

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        """The directions, and about the most leverage that a row of weight one has in each."""
        if not len(self._whiten):
            return self._forms[:0], np.zeros(0)
        w, sample = self._at.covariates, self._layout.sample
        ends = np.array([column.bounds for column in sample.columns])
        # A spline is at most one, and a polynomial is largest at an end.
        sizes = abs(Features(tuple(self._layout.stage.nuisance[w])).evaluate(ends)).max(axis=1)
        scaled = (self._forms[:, w] * np.maximum(sizes, 1.0))[:, self._whiten.any(axis=0)]
        vectors, values, _ = svd(scaled)
        return vectors.T @ self._forms, values * values
