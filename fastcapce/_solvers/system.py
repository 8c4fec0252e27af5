"""The small linear system c ≈ Dβ that is left once the nuisance is partialled out."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fastcapce._bases.features import Features
from fastcapce._linalg import whitener
from fastcapce._solvers.sums import Layout, Precision, Score
from fastcapce._types import Floats, Integers


class Regression:
    """One sample's regression of the targets (Φ, x, y) on the nuisance B and the instruments A.

    Attributes
    ----------
    partialled : ndarray
        The Gram matrix of A and the targets, with B partialled out.
    whiten : ndarray, shape (r, n_A)
        Turns the partialled instruments into r orthonormal ones.
    explained : ndarray, shape (r, k + 2)
        The targets' coefficients on those.
    targets : ndarray, shape (k + 2, k + 2)
        The targets' block of `partialled`.
    """

    def __init__(self, layout: Layout, gram: Floats) -> None:
        b, a = layout.n_nuisance, len(layout.stage.excluded)
        whiten = whitener(gram[:b, :b])
        projected = whiten @ gram[:b, b:]
        self.n_absorbed = len(whiten)
        self.on_nuisance = whiten.T @ projected
        self.partialled = gram[b:, b:] - projected.T @ projected
        self.squares = gram.diagonal()[b:]
        self.whiten = whitener(self.partialled[:a, :a], self.squares[:a])
        self.explained = self.whiten @ self.partialled[:a, a:]
        self.targets = self.partialled[a:, a:]

    @cached_property
    def instruments(self) -> Floats:
        """The orthonormal instruments as combinations of B and A, shape (r, n_B + n_A)."""
        nuisance = self.whiten @ self.on_nuisance[:, : self.whiten.shape[1]].T
        return np.concatenate([-nuisance, self.whiten], axis=1)

    def residual(self, target: Floats, *, reduced: bool) -> Floats:
        """Return the form of a combination of targets less its fit on B, or if `reduced`, A too."""
        fitted = self.whiten.T @ (self.explained @ target) * reduced
        rest = np.concatenate([-fitted, target])
        return np.concatenate([-self.on_nuisance @ rest, rest])

    def unexplained(self, target: Floats, *, reduced: bool) -> float:
        """Return the weighted sum of squares of that residual."""
        fitted = self.explained @ target
        return max(float(target @ self.targets @ target - reduced * (fitted @ fitted)), 0.0)


class System:
    """The moment conditions, in one shared basis of instruments for one sample or two.

    `d` (r, k) and `c` (r,) are the coefficients of Φ in the treatment's sample and of y in the
    outcome's, on instruments that are orthonormal in the outcome's.
    """

    def __init__(
        self, layout: Layout, grams: Sequence[Floats], precision: Precision | None = None
    ) -> None:
        self.layout, self.grams, self.precision = layout, grams, precision
        self.regressions = [Regression(layout, gram) for gram in grams]
        first, last = self.regressions[0], self.regressions[-1]
        self.d, self.c = first.explained[:, :-2], last.explained[:, -1]
        if self.two_samples:
            # Rotate to instruments that are orthogonal in both, and keep those present in both.
            a = last.whiten.shape[1]
            overlap = last.whiten @ first.partialled[:a, :a] @ first.whiten.T
            left, sizes, right = np.linalg.svd(overlap, full_matrices=False)
            kept = sizes > 1e-3 * np.sqrt(grams[0][0, 0] / grams[1][0, 0])
            self._rotations = right[kept] / sizes[kept, None], left.T[kept]
            self.d, self.c = self._rotations[0] @ self.d, self._rotations[1] @ self.c

    @property
    def two_samples(self) -> bool:
        """Whether the outcome comes from a sample of its own."""
        return len(self.regressions) == 2

    def checked(self) -> "System":
        """Return the system, unless the nuisance leaves nothing of the instruments."""
        if not len(self.c):
            sample = self.layout.sample
            names = ", ".join(repr(sample.columns[j].name) for j in sample.instruments)
            raise ValueError(
                f"instrument {names} is a function of the covariates and controls, so it cannot "
                "identify an effect."
            )
        return self

    def coordinates_of(self, other: "System") -> Floats:
        """Return the matrix that takes the moments of a resample to this system's instruments.

        One sample needs none: its moments are orthonormal, and their noise has one variance.
        """
        if not self.two_samples:
            return np.eye(max(len(self.c), len(other.c)))[: len(self.c), : len(other.c)]
        own, its = (s._rotations[1] @ s.regressions[1].whiten for s in (self, other))
        gram = self.regressions[1].partialled[: own.shape[1], : own.shape[1]]
        return np.asarray(own @ gram @ its.T)

    @property
    def rounding(self) -> float:
        """The least noise that is believed: even exact data have the sums' rounding error."""
        return 1e-13 * float(self.regressions[-1].squares[-1])

    def least_squares(self, count: int) -> Floats:
        """Regress y on the first terms: biased, but its residuals are a steady guess at ε."""
        coef = np.zeros(self.d.shape[1])
        if not self.two_samples:
            targets, squares = self.regressions[0].targets, self.regressions[0].squares
            used = slice(min(count, len(coef)))
            whiten = whitener(targets[used, used], squares[-len(targets) :][used])
            coef[used] = whiten.T @ (whiten @ targets[used, -1])
        return coef

    def with_terms(self, index: Integers) -> "System":
        """Return the system for some of the terms."""
        layout, start = self.layout, self.layout.n_regressors
        if np.array_equal(index, np.arange(len(layout.terms))):
            return self
        terms = Features(tuple(layout.terms.items[i] for i in index))
        kept = np.concatenate([np.arange(start), start + index, [-2, -1]])
        grams = [gram[kept][:, kept] for gram in self.grams]
        return System(replace(layout, terms=terms), grams, self.precision)

    def targets(self, coef: Floats) -> list[Floats]:
        """Return each sample's share of y − Φβ, as a combination of the targets."""
        if not self.two_samples:
            return [np.concatenate([-coef, [0.0, 1.0]])]
        return [np.concatenate([-coef, [0.0, 0.0]]), np.concatenate([0 * coef, [0.0, 1.0]])]

    def residuals(self, coef: Floats) -> list[Floats]:
        """Return the form of each sample's residual: structural for one, reduced for two."""
        return [
            regression.residual(target, reduced=self.two_samples)
            for regression, target in zip(self.regressions, self.targets(coef), strict=True)
        ]

    def scores(self, coef: Floats) -> list[Score]:
        """Return the noise in c − Dβ."""
        effects = [regression.instruments for regression in self.regressions]
        if self.two_samples:
            effects = [turn @ effect for turn, effect in zip(self._rotations, effects, strict=True)]
        pairs = zip(self.residuals(coef), effects, strict=True)
        return [Score(part, form, effect) for part, (form, effect) in enumerate(pairs)]

    def error_variances(self, coef: Floats) -> list[float]:
        """Return each sample's mean squared residual, scaled to the variance that it gives to c."""
        return [
            regression.unexplained(target, reduced=self.two_samples)
            * rows.design_effect
            / max(rows.count - regression.n_absorbed, 1)
            for regression, target, rows in zip(
                self.regressions, self.targets(coef), self.layout.sample.parts, strict=True
            )
        ]

    def noise(self, variances: Sequence[float]) -> Floats:
        """Return the variance of each entry of c − Dβ, if the errors have constant `variances`."""
        result = np.full(len(self.c), variances[-1])
        if self.two_samples:
            result += variances[0] * (self._rotations[0] ** 2).sum(axis=1)
        return result.clip(min=self.rounding)
