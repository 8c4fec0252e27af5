"""The conditional equation's moments, on the pilot rows or on all, each summed at least cost."""

from dataclasses import replace
from functools import cached_property

from fastcapce._conditional.pilot_rows import PilotRows
from fastcapce._conditional.variance_model import Weighting
from fastcapce._features.basis import Basis
from fastcapce._features.products import Features
from fastcapce._first_stage.stage import FirstStage
from fastcapce._noise.noise import Noise
from fastcapce._sample.sample import Sample
from fastcapce._systems.layout import Layout
from fastcapce._systems.system import System

# Least squares gets only the first terms. With more, rows in the tails would be fitted exactly, and
# look free of noise.
_LEADING_TERMS = 12


class Equation:
    """A layout, and the rows on which it can be summed.

    Attributes
    ----------
    pilot : Noise
        The pilot rows, sorted once for the several passes over them.
    n_leading : int
        The number of terms that a least-squares fit may use.
    """

    def __init__(self, sample: Sample, stage: FirstStage, basis: Basis, *, textbook: bool) -> None:
        self.textbook = textbook
        self.sample, self.layout = sample, Layout(sample, stage, basis.features)
        self.pilot = sample.noise.on_pilot(self.layout.grouping)
        self.n_leading = _LEADING_TERMS
        # The pilot rows give the size of the noise, which leaves a large basis less to add up.
        self._moments_only = basis.directions is None
        self._unweighted: System | None = None

    @cached_property
    def rows(self) -> PilotRows:
        """The pilot rows, as arrays."""
        return PilotRows(self.sample, self.pilot)

    def unweighted(self) -> System:
        """Return the pilot's system without efficient weights, and with every sum."""
        if self._unweighted is None:
            self._unweighted = System.summed(self.layout, self.pilot)
        return self._unweighted

    def outline(self) -> System:
        """Return only as much of that as a least-squares look at the residuals needs."""
        layout = self.layout
        # Without covariates weights are rare, so the whole system will be wanted anyway.
        if len(layout.terms) <= self.n_leading or not self.sample.covariates:
            return self.unweighted()
        stage = replace(layout.stage, excluded=layout.stage.excluded[: layout.stage.n_main])
        terms = Features(layout.terms.items[: self.n_leading])
        return System.summed(replace(layout, stage=stage, terms=terms), self.pilot)

    def complete(self, weights: Weighting | None) -> System:
        """Return the pilot's system with every sum, from which residuals can be measured."""
        if weights is None:
            return self.unweighted()
        return System.summed(self.layout, self.pilot, weights.model)

    def on_pilot(self, weights: Weighting | None) -> System:
        """Return the moments of the pilot rows."""
        return self.unweighted() if weights is None else self._summed(self.pilot, weights)

    def on_all_rows(self, weights: Weighting | None) -> System:
        """Return the moments of every row."""
        noise = self.sample.noise
        return self.on_pilot(weights) if noise.within_pilot else self._summed(noise, weights)

    def _summed(self, noise: Noise, weights: Weighting | None) -> System:
        precision = None if weights is None else weights.model
        return System.summed(self.layout, noise, precision, moments_only=self._moments_only)
