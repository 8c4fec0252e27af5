"""Products of the controls with the covariates, where the controls make the instrument valid.

If z is as good as random only given c, then z × f(w) is so only given c × f(w). Without those, a
running variable whose slope differs between two groups would pass for a difference in the effect.

A continuous control gets its products whenever it predicts z, as z × f(w) would then absorb most of
what a test of the residuals could see. Indicators may be hundreds, and so wait for such a test.
"""

from functools import cached_property

import numpy as np
from scipy.special import chdtri

from fastcapce._data.frame import ModelFrame
from fastcapce._features import monomials as mono
from fastcapce._features.columns import TREATMENT
from fastcapce._features.features import Feature, Features, tensor
from fastcapce._moments.moments import Moments
from fastcapce._moments.rows import Reader
from fastcapce._types import Floats
from fastcapce.kernels._linalg import NEGLIGIBLE, TINY, whitener

# Where the controls explain a share R² of the instrument, leaving out a product that is worth one
# standard error moves an estimate by √(R² / (1 − R²)) of its own. At this share, that is a third.
_LEAST_EXPLAINED = 0.1
_LEAST_T = 3.0  # Of one control's correlation with the instrument.
_ROWS_PER_PRODUCT, _MOST_PRODUCTS = 20, 200  # More would cost more precision, or time, than a fit.
_DEGREE = 2  # Finer functions of w would take up the few rows in which z is still free of c.
_FALSE_ALARMS = 0.001  # Of the residuals' test, over all the indicators' products.


class ControlProducts:
    """Chooses those of a `frame` that has both controls and covariates."""

    def __init__(self, frame: ModelFrame) -> None:
        self._frame, controls, width = frame, frame.roles.controls, frame.linear.width
        self._room = min(frame.size // _ROWS_PER_PRODUCT, _MOST_PRODUCTS)
        self._bending = [j for j in controls if j < width and frame.profiles[j].can_bend]
        self._two_valued = sorted(set(controls).difference(self._bending))

    def features(self, *, of_indicators: bool) -> list[Feature]:
        """Return the products of the controls that predict z."""
        return self._products(self._continuous + (self._indicators if of_indicators else []))

    def indicators_matter(self, moments: Moments, coef: Floats) -> bool:
        """Tell whether a fit's residuals follow some such indicator times a covariate."""
        if not (products := self._products(self._indicators)):
            return False
        sample = self._frame.design.samples.outcome
        data, [weights], _ = Reader(None, moments.precision)(sample.pilot)
        residuals = moments.features(sample).values(data, moments.residuals(coef)[-1])
        scores = Features(tuple(products)).evaluate(data) * (weights * residuals)
        noise = np.maximum(np.vecdot(scores, scores), max(moments.rounding, TINY))
        best = int((squares := scores.sum(axis=1) ** 2 / noise).argmax())
        critical = chdtri(1, _FALSE_ALARMS / len(products))
        return bool(squares[best] > critical * sample.design_effect(scores[best]))

    def _products(self, controls: list[int]) -> list[Feature]:
        """Multiply as many of some controls as there is room for by each covariate's powers."""
        if not controls:
            return []
        frame, families = self._frame, self._frame.polynomials(self._frame.ranked, hermite=True)
        caps = frame.caps(tuple(frame.ranked), _DEGREE)
        powers = mono.levels(mono.up_to(caps, _DEGREE, most_columns=1)[1:], families)
        if len(controls) * len(powers) > self._room:
            powers = powers[: len(caps)]  # The covariates themselves.
        return tensor(frame.linear.standardised(controls[: self._room // len(powers)]), powers)

    @cached_property
    def _continuous(self) -> list[int]:
        return self._predictors(self._bending, self._two_valued)

    @cached_property
    def _indicators(self) -> list[int]:
        # One level that sets z apart can make every other level's indicator the one to need.
        return self._predictors(self._two_valued, []) and self._two_valued

    def _predictors(self, c: list[int], others: list[int]) -> list[int]:
        """Return those of `c` that predict the instruments' index given w and some `others`."""
        if not c:
            return []
        frame, roles, within = self._frame, self._frame.roles, self._frame.within
        held, z = [*roles.covariates, *others], list(roles.instruments)
        used = [*z, *roles.covariates, *roles.controls]
        slopes = frame.variation.treatment.fitted(TREATMENT, used)[: len(z)]
        projected = whitener(within[np.ix_(held, held)]) @ within[np.ix_(held, z + c)]
        left = within[np.ix_(z + c, z + c)] - projected.T @ projected
        of_z, of_c, whole = slice(len(z)), slice(len(z), None), within.diagonal()[c]
        total, shared = slopes @ left[of_z, of_z] @ slopes, left[of_c, of_z] @ slopes
        fit, variances = whitener(left[of_c, of_c], whole) @ shared, left.diagonal()[of_c]
        if not fit @ fit > (_LEAST_EXPLAINED + len(fit) / frame.size) * total > 0:
            return []
        variances = np.where(variances > NEGLIGIBLE * whole, variances, np.inf)
        squares = frame.size * (shared / total) * (shared / variances)
        return [c[j] for j in np.argsort(-squares, kind="stable") if squares[j] > _LEAST_T**2]
