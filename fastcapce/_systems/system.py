"""The small linear system c ≈ Dβ that is left once the nuisance is partialled out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastcapce._features.products import Features
from fastcapce._noise.by_sample import BySample
from fastcapce._noise.noise import Noise
from fastcapce._noise.part import Part
from fastcapce._passes.reading import Precision
from fastcapce._sample.screening import exogenous
from fastcapce._systems.hat import Hat
from fastcapce._systems.layout import TERMS, Layout, X, Y, combination, mass
from fastcapce._systems.regression import Regression
from fastcapce._systems.scores import Given, Measured, Score, measure
from fastcapce._types import Floats, Integers
from fastcapce.kernels._linalg import ROUNDING, svd, whitener

# An instrument whose spread in the treatment's sample is below this share of that in the outcome's
# is absent from it: its first stage there would be noise.
_LEAST_OVERLAP = 1e-3


class System:
    """The moment conditions, in one shared basis of instruments for one sample or two.

    `d` (r, k) and `c` (r,) are the coefficients of Φ in the treatment's sample and of y in the
    outcome's, on instruments that are orthonormal in the outcome's. `noise` is that of the rows
    behind the `grams`, which may be the pilot's alone, and `precision` their efficient weights.
    """

    def __init__(
        self,
        layout: Layout,
        noise: Noise,
        grams: BySample[Floats],
        precision: Precision | None = None,
    ) -> None:
        self.layout, self.noise, self.grams, self.precision = layout, noise, grams, precision
        self.regressions = BySample([Regression(layout, gram) for gram in grams])
        of_x, of_y = self.regressions.treatment, self.regressions.outcome
        self.d, self.c = of_x.explained[:, TERMS], of_y.explained[:, Y]
        self._turns = BySample([np.eye(len(self.c))])
        if noise.two_samples:
            # Rotate to instruments that are orthogonal in both, and keep those present in both.
            overlap = of_y.whiten @ of_x.among_instruments @ of_x.whiten.T
            left, sizes, right = svd(overlap)
            kept = sizes > _LEAST_OVERLAP * np.sqrt(mass(grams.treatment) / mass(grams.outcome))
            self._turns = BySample([right[kept] / sizes[kept, None], left.T[kept]])
            self.d, self.c = self._turns.treatment @ self.d, self._turns.outcome @ self.c

    @classmethod
    def summed(
        cls,
        layout: Layout,
        noise: Noise,
        precision: Precision | None = None,
        *,
        moments_only: bool = False,
    ) -> "System":
        """Return the checked system of some rows, from one pass over each sample."""
        grams = layout.grams(noise, precision, moments_only=moments_only)
        return cls(layout, noise, grams, precision).checked()

    def checked(self) -> "System":
        """Return the system, unless the nuisance leaves nothing of the instruments."""
        if not len(self.c):
            raise ValueError(
                f"instrument {self.layout.sample.instrument_names} is a function of "
                f"{exogenous(self.noise.absorbs)}, so it cannot identify an effect."
            )
        return self

    def features(self, part: Part) -> Features:
        """Return the features that one sample's forms are in."""
        return self.layout.within(part, self.precision)

    def coordinates_of(self, other: "System") -> Floats:
        """Return the matrix that takes the moments of a resample to this system's instruments."""
        own, its = (s._turns.outcome @ s.regressions.outcome.whiten for s in (self, other))
        return np.asarray(own @ self.regressions.outcome.among_instruments @ its.T)

    def from_treatment(self, values: Floats) -> Floats:
        """Take coefficients on the treatment's sample's own instruments to the shared ones."""
        return self._turns.treatment @ values if self.noise.two_samples else values

    @property
    def rounding(self) -> float:
        """The least noise that is believed: even exact data have the sums' rounding error."""
        return ROUNDING * float(self.regressions.outcome.target_squares[Y])

    def least_squares(self, count: int) -> Floats:
        """Regress y on the first terms: biased, but its residuals are a steady guess at ε."""
        coef = np.zeros(len(self.layout.terms))
        if not self.noise.two_samples:
            [regression], used = self.regressions, slice(min(count, len(coef)))
            whiten = whitener(regression.targets[used, used], regression.target_squares[used])
            coef[used] = whiten.T @ (whiten @ regression.targets[used, Y])
        return coef

    def with_terms(self, index: Integers) -> "System":
        """Return the system for some of the terms."""
        layout, start = self.layout, self.layout.n_regressors
        if np.array_equal(index, np.arange(len(layout.terms))):
            return self
        terms = Features(tuple(layout.terms.items[i] for i in index))
        kept = np.concatenate([np.arange(start), start + index, [X, Y]])
        grams = self.grams.map(lambda gram: gram[kept][:, kept])
        return System(replace(layout, terms=terms), self.noise, grams, self.precision)

    def residuals(self, coef: Floats) -> list[Floats]:
        """Return the form of each sample's residual: structural for one, reduced for two."""
        return [
            regression.residual(target, reduced=self.noise.two_samples)
            for regression, target in zip(self.regressions, self._targets(coef), strict=True)
        ]

    def scores(self, coef: Floats) -> list[Score]:
        """Return the noise in c − Dβ."""
        triples = zip(self.residuals(coef), self._turns, self.regressions, strict=True)
        return [
            Score(sample, form, turn, regression.instruments)
            for sample, (form, turn, regression) in enumerate(triples)
        ]

    def hats(self, smoother: Floats) -> BySample[Hat]:
        """Return each sample's hat matrix, for an estimate whose fit of c is `smoother @ c`."""
        return BySample(
            Hat.of(fit, smoother @ turn / _size(turn), reduced=self.noise.two_samples)
            for fit, turn in zip(self.regressions, self._turns, strict=True)
        )

    def measure(
        self,
        errors: Sequence[Sequence[Score]],
        watched: Sequence[Floats] = (),
        given: Given | None = None,
    ) -> Measured:
        """Measure sums of scores, and find the units with leverage in the `watched` forms."""
        return measure(self.layout, self.noise, self.precision, errors, watched, given)

    def error_variances(self, coef: Floats) -> BySample[float]:
        """Return each sample's mean squared residual, scaled to the variance that it gives to c."""
        reduced, variances = self.noise.two_samples, []
        for part, fit, target in zip(
            self.noise.parts, self.regressions, self._targets(coef), strict=True
        ):
            squares = fit.unexplained(target, reduced=reduced)
            variances.append(part.error_variance(squares, fit.n_nuisance))
        return BySample(variances)

    def moment_variances(self, variances: BySample[float]) -> Floats:
        """Return the variance of each entry of c − Dβ, if the errors have constant `variances`."""
        result = np.full(len(self.c), variances.outcome)
        if self.noise.two_samples:
            result += variances.treatment * (self._turns.treatment**2).sum(axis=1)
        return result.clip(min=self.rounding)

    def _targets(self, coef: Floats) -> list[Floats]:
        """Return each sample's share of y − Φβ."""
        if not self.noise.two_samples:
            return [combination(-coef, y=1.0)]
        return [combination(-coef), combination(0 * coef, y=1.0)]


def _size(turn: Floats) -> float:
    """Return the typical length of a turn's rows, which grows with the ratio of the samples."""
    return float(np.sqrt((turn * turn).sum() / len(turn)))
