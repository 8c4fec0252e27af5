"""The moment conditions c ≈ Dβ, from each sample's Gram matrix. Nothing here holds a row."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from fastcapce._features.features import Features
from fastcapce._moments.binned_grams import Binned, sum_by_bins
from fastcapce._moments.bins import Bins
from fastcapce._moments.design import Counts, Sample, SamplingDesign
from fastcapce._moments.layout import Layout, total_weight
from fastcapce._moments.rows import Precision, Reader
from fastcapce._types import BySample, Floats, Integers
from fastcapce.kernels._linalg import ROUNDING, identity, pivoted_root, svd, whitener

_FAINT = 0.1  # A direction that is shrunk to under this share adds little to any variance.
_AS_GOOD_AS_FREE = 0.5  # From this share on, the data decide a direction more than the penalty.

# An instrument whose spread in the treatment's sample is below this share of that in the outcome's
# is absent from it: its first stage there would be noise.
_LEAST_OVERLAP = 1e-3


class Score(NamedTuple):
    """One sample's share in an estimate's error: `effect @ Σ weight × residual × sides`."""

    sample_index: int
    residual: Floats  # A contrast in the layout's features.
    effect: Floats
    sides: Floats | None = None  # Contrasts in the leading features; if None, those features.

    def on_features(self) -> "Score":
        """Return the same score, with its effect on the features themselves."""
        if self.sides is None:
            return self
        return Score(self.sample_index, self.residual, self.effect @ self.sides)


class Regression:
    """One sample's regression of the targets (Φ, x, y) on the nuisance B and the instruments A.

    Attributes
    ----------
    at : Targets
        Where each target stands.
    n_nuisance : int
        The rank of B.
    partialled : ndarray
        The Gram matrix of A and the targets, with B partialled out.
    squares : ndarray
        Its diagonal before that.
    whiten : ndarray, shape (r, n_A)
        Turns the partialled instruments into r orthonormal ones.
    explained : ndarray, shape (r, k + 2)
        The targets' coefficients on those.
    among_instruments, targets : ndarray, shapes (n_A, n_A) and (k + 2, k + 2)
        The two diagonal blocks of `partialled`.
    target_squares : ndarray, shape (k + 2,)
        The targets' part of `squares`.
    """

    def __init__(self, layout: Layout, gram: Floats) -> None:
        b, a = layout.n_nuisance, len(layout.stage.excluded)
        self._whiten_nuisance = whiten = whitener(gram[:b, :b])
        projected = whiten @ gram[:b, b:]
        self.n_nuisance, self.on_nuisance = len(whiten), whiten.T @ projected
        self._hold(layout, gram[b:, b:] - projected.T @ projected, gram.diagonal()[b:])
        self.whiten = whitener(self.among_instruments, self.squares[:a])
        self.explained = self.whiten @ self.partialled[:a, a:]

    def _hold(self, layout: Layout, partialled: Floats, squares: Floats) -> None:
        a = len(layout.stage.excluded)
        self.at, self.partialled, self.squares = layout.targets, partialled, squares
        self.among_instruments, self.targets = partialled[:a, :a], partialled[a:, a:]
        self.target_squares = squares[a:]

    def of_targets(self, layout: Layout, index: Integers) -> "Regression":
        """Return that of some of the targets, which make up a new `layout`."""
        a, other = len(self.among_instruments), copy.copy(self)
        kept = np.r_[:a, a + index]
        other._hold(layout, self.partialled[kept][:, kept], self.squares[kept])
        other.on_nuisance, other.explained = self.on_nuisance[:, kept], self.explained[:, index]
        for name in ("of_treatment", "prediction"):  # These contrasts are of the old length.
            vars(other).pop(name, None)
        return other

    @property
    def first_stage(self) -> Floats:
        """The treatment's coefficients on the orthonormal instruments."""
        return self.explained[:, self.at.treatment]

    @property
    def treatment_squares(self) -> float:
        """The treatment's sum of squares, given B."""
        return float(self.targets[self.at.treatment, self.at.treatment])

    @property
    def treatment_given_nuisance(self) -> Floats:
        """The contrast of x less its fit on B."""
        return self.residual(self.at.combination(treatment=1.0), reduced=False)

    @cached_property
    def instruments(self) -> Floats:
        """The orthonormal instruments as combinations of B and A, shape (r, n_B + n_A)."""
        nuisance = self.whiten @ self.on_nuisance[:, : len(self.among_instruments)].T
        return np.concatenate([-nuisance, self.whiten], axis=1)

    @cached_property
    def nuisance(self) -> Floats:
        """An orthonormal basis of B, likewise."""
        zeros = np.zeros((self.n_nuisance, len(self.among_instruments)))
        return np.concatenate([self._whiten_nuisance, zeros], axis=1)

    @cached_property
    def of_treatment(self) -> Floats:
        """The contrast of v: x less its fit on B and A."""
        return self.residual(self.at.combination(treatment=1.0), reduced=True)

    @cached_property
    def prediction(self) -> Floats:
        """The contrast of x's fit on A, given B."""
        return np.concatenate([self.first_stage @ self.instruments, np.zeros(len(self.targets))])

    def in_order(self, combinations: Floats, tiers: Sequence[slice]) -> list[Floats]:
        """Return an orthonormal basis, perhaps empty, of what each tier of combinations adds."""
        rows, count = combinations @ (self.among_instruments @ self.whiten.T), 0
        references = combinations**2 @ self.squares[: combinations.shape[1]]
        bases, done = [], np.empty((len(self.whiten),) * 2)
        for tier in tiers:
            new = rows[tier]
            if count < len(done):
                new = new - new @ done[:count].T @ done[:count]
                new = whitener(new @ new.T, references[tier]) @ new
            bases.append(new := new[: len(done) - count])
            done[count : (count := count + len(new))] = new
        return bases

    def reduced_targets(self, sums: Floats) -> Floats:
        """Take sums (m, features) over the rows to those of the targets' residuals on B and A."""
        b, a = len(self.on_nuisance), len(self.among_instruments)
        partialled = sums[:, b:] - sums[:, :b] @ self.on_nuisance
        return np.asarray(partialled[:, a:] - partialled[:, :a] @ self.whiten.T @ self.explained)

    def leading(self, count: int) -> Floats:
        """Return an orthonormal basis of the first `count` of A, in the orthonormal instruments."""
        if count == len(self.among_instruments):
            return identity(len(self.whiten))
        whiten = whitener(self.among_instruments[:count, :count], self.squares[:count])
        return whiten @ self.among_instruments[:count] @ self.whiten.T

    def residual(self, target: Floats, *, reduced: bool) -> Floats:
        """Return a combination of targets less its fit on B, or if `reduced`, on A too."""
        b, a = len(self.on_nuisance), len(self.among_instruments)
        contrast = np.zeros(b + a + len(target))
        contrast[b + a :] = target
        if reduced:
            contrast[b : b + a] -= self.explained @ target @ self.whiten
        contrast[:b] -= self.on_nuisance @ contrast[b:]
        return contrast

    def unexplained(self, target: Floats, *, reduced: bool) -> float:
        """Return the weighted sum of squares of that residual."""
        fitted = self.explained @ target
        return max(float(target @ self.targets @ target - reduced * (fitted @ fitted)), 0.0)


class HatMatrix(NamedTuple):
    """One sample's hat matrix, as orthonormal `contrasts` in the regressors.

    Attributes
    ----------
    shares : ndarray
        How much of each contrast the fit follows: one, unless a penalty shrinks it.
    watched : ndarray
        The contrasts that the estimate depends on, in which a unit's leverage is its influence.
    """

    contrasts: Floats
    shares: Floats
    watched: Floats

    @classmethod
    def of(cls, regression: Regression, smoother: Floats, *, reduced: bool = False) -> "HatMatrix":
        """Fit the nuisance, and `smoother @` the moments; or if `reduced`, all the instruments."""
        shares, directions = _followed(smoother)
        contrasts = directions @ regression.instruments
        watched = _freedom(shares)[:, None] ** 0.5 * contrasts
        if reduced:
            contrasts, shares = regression.instruments, np.ones(len(regression.instruments))
        shares = np.concatenate([np.ones(regression.n_nuisance), shares])
        return cls(np.concatenate([regression.nuisance, contrasts]), shares, watched)

    @property
    def freedom(self) -> Floats:
        """How far the data, and not a penalty, decide each contrast."""
        return _freedom(self.shares)


def _freedom(shares: Floats) -> Floats:
    return np.minimum(shares / _AS_GOOD_AS_FREE, 1.0)


def _followed(smoother: Floats) -> tuple[Floats, Floats]:
    """Return the singular values that are not faint, up to one, and their right vectors."""
    squares = smoother.T @ smoother
    # Most are next to zero, and a pivoted Cholesky factor drops those far sooner than an SVD.
    _, values, vectors = svd(pivoted_root(squares, _FAINT**2 / len(squares) ** 2))
    kept = values > _FAINT
    return np.minimum(values[kept], 1.0), vectors[kept]


class Moments:
    """The moment conditions, in one shared basis of instruments for one sample or two.

    `d` (r, k) and `c` (r,) are the coefficients of Φ in the treatment's sample and of y in the
    outcome's, on instruments that are orthonormal in the outcome's. The `grams` are under the
    user's weights, times any efficient weights `precision`. They may have been `binned`.
    """

    def __init__(
        self,
        layout: Layout,
        counts: BySample[Counts],
        grams: BySample[Floats],
        precision: Precision | None = None,
        binned: Binned | None = None,
    ) -> None:
        self.binned = binned
        self.layout, self.counts, self.grams, self.precision = layout, counts, grams, precision
        self.two_samples, at = len(grams) == 2, layout.targets
        self.regressions = BySample([Regression(layout, gram) for gram in grams])
        of_x, of_y = self.regressions.treatment, self.regressions.outcome
        self.d, self.c = of_x.explained[:, at.terms], of_y.explained[:, at.outcome]
        self._rotations = BySample([identity(len(self.c))])
        if self.two_samples:
            self._rotations = _shared_instruments(of_x, of_y, grams.map(total_weight))
            self.d, self.c = self._rotations.treatment @ self.d, self._rotations.outcome @ self.c

    def checked(self) -> "Moments":
        """Return them, unless the nuisance leaves nothing of the instruments."""
        if not len(self.c):
            raise ValueError(
                f"instrument {self.layout.roles.instrument_names} is a function of "
                f"{exogenous(self.counts.treatment.absorbs)}, so it cannot identify an effect."
            )
        return self

    @property
    def reader(self) -> Reader:
        """How a further pass must read the rows, to weight them as these sums do."""
        return Reader(self.layout.grouping, self.precision)

    def features(self, sample: Sample) -> Features:
        """Return the features that one sample's contrasts are in."""
        return self.layout.within(sample, self.precision)

    def coordinates_of(self, other: "Moments") -> Floats:
        """Return the matrix that takes the moments of a resample to these instruments."""
        own, its = (s._rotations.outcome @ s.regressions.outcome.whiten for s in (self, other))
        return np.asarray(own @ self.regressions.outcome.among_instruments @ its.T)

    def from_treatment(self, values: Floats) -> Floats:
        """Take coefficients on the treatment's sample's own instruments to the shared ones."""
        return self._rotations.treatment @ values if self.two_samples else values

    @property
    def rounding(self) -> float:
        """The least noise that is believed: even exact data have the sums' rounding error."""
        return ROUNDING * float(
            self.regressions.outcome.target_squares[self.layout.targets.outcome]
        )

    def least_squares(self, count: int) -> Floats:
        """Regress y on the first terms: biased, but its residuals are a steady guess at ε."""
        coef = np.zeros(len(self.layout.terms))
        if not self.two_samples:
            [regression], used = self.regressions, slice(min(count, len(coef)))
            whiten = whitener(regression.targets[used, used], regression.target_squares[used])
            coef[used] = whiten.T @ (whiten @ regression.targets[used, regression.at.outcome])
        return coef

    def with_terms(self, index: Integers) -> "Moments":
        """Return the moments of some of the terms."""
        old, start, other = self.layout, self.layout.n_regressors, copy.copy(self)
        other.layout = replace(old, terms=Features(tuple(old.terms.items[i] for i in index)))
        targets = np.r_[index, old.targets.terms.stop : old.targets.size]
        kept = np.r_[:start, start + targets]
        other.grams = self.grams.map(lambda gram: gram[kept][:, kept])
        other.regressions = self.regressions.map(lambda own: own.of_targets(other.layout, targets))
        other.d = self.d[:, index]
        if self.binned is not None:
            other.binned = self.binned._replace(mean_slopes=self.binned.mean_slopes[index])
        return other

    def residuals(self, coef: Floats) -> list[Floats]:
        """Return the contrast of each sample's residual: structural for one, reduced for two."""
        pairs = zip(self.regressions, self._shares(self.layout.targets.error(coef)), strict=True)
        return [fit.residual(own, reduced=self.two_samples) for fit, own in pairs]

    def scores(self, coef: Floats) -> list[Score]:
        """Return the noise in c − Dβ."""
        return self.scores_of(self.layout.targets.error(coef))

    def values_of(self, target: Floats) -> Floats:
        """Return the coefficients on the instruments of a combination of Φ, x and y."""
        triples = zip(self._shares(target), self._rotations, self.regressions, strict=True)
        return np.asarray(sum(rotation @ (fit.explained @ own) for own, rotation, fit in triples))

    def scores_of(self, target: Floats) -> list[Score]:
        """Return the noise in those."""
        triples = zip(self._shares(target), self._rotations, self.regressions, strict=True)
        return [
            Score(index, fit.residual(own, reduced=self.two_samples), rotation, fit.instruments)
            for index, (own, rotation, fit) in enumerate(triples)
        ]

    def leading(self, count: int) -> Floats:
        """Return an orthonormal basis of the first `count` of A, in the moments."""
        own = self.regressions.outcome.leading(count)
        return own @ self._rotations.outcome.T if self.two_samples else own

    def hats(self, smoother: Floats) -> BySample[HatMatrix]:
        """Return each sample's hat matrix, for an estimate whose fit of c is `smoother @ c`."""
        if not self.two_samples:
            return BySample([HatMatrix.of(self.regressions.outcome, smoother)])
        return BySample(
            HatMatrix.of(fit, smoother @ rotation / _size(rotation), reduced=True)
            for fit, rotation in zip(self.regressions, self._rotations, strict=True)
        )

    def error_variances(self, coef: Floats) -> BySample[float]:
        """Return each sample's mean squared residual, scaled to the variance that it gives to c."""
        reduced, variances = self.two_samples, []
        targets = self._shares(self.layout.targets.error(coef))
        for counts, fit, target in zip(self.counts, self.regressions, targets, strict=True):
            squares = fit.unexplained(target, reduced=reduced)
            variances.append(counts.error_variance(squares, fit.n_nuisance))
        return BySample(variances)

    def moment_variances(self, variances: BySample[float]) -> Floats:
        """Return the variance of each entry of c − Dβ, if the errors have constant `variances`."""
        result = np.full(len(self.c), variances.outcome)
        if self.two_samples:
            result += variances.treatment * (self._rotations.treatment**2).sum(axis=1)
        return result.clip(min=self.rounding)

    def _shares(self, target: Floats) -> list[Floats]:
        """Return each sample's share of a combination of Φ, x and y."""
        if not self.two_samples:
            return [target]
        at = self.layout.targets
        of_outcome = at.combination(outcome=target[at.outcome])
        return [target - of_outcome, of_outcome]


def _shared_instruments(
    of_x: Regression, of_y: Regression, totals: BySample[float]
) -> BySample[Floats]:
    """Return what takes each sample's coefficients to those on instruments that both have.

    These are orthonormal in the outcome's sample, and orthogonal in both to each other and to any
    that only one sample has. So a level that one lacks is adjusted for in the other.
    """
    first, second = (fit.among_instruments / n for fit, n in zip((of_x, of_y), totals, strict=True))
    size = len(first)
    pooled = whitener(
        first + second, of_x.squares[:size] / totals[0] + of_y.squares[:size] / totals[1]
    )
    # Each direction's coordinates in each sample's own orthonormal instruments.
    in_x, in_y = (
        pooled @ own @ fit.whiten.T * n**0.5
        for own, fit, n in zip((first, second), (of_x, of_y), totals, strict=True)
    )
    _, _, directions = svd(in_y.T) if in_y.size else (None, None, np.zeros((0, len(pooled))))
    in_x, in_y = directions @ in_x, directions @ in_y
    of_first, of_second = (np.sqrt((own * own).sum(axis=1)) for own in (in_x, in_y))
    kept = (of_first > _LEAST_OVERLAP * of_second) & (of_second > 0)
    ratios = of_second[kept] / of_first[kept] ** 2 * (totals[1] / totals[0]) ** 0.5
    return BySample([in_x[kept] * ratios[:, None], in_y[kept] / of_second[kept, None]])


def _size(rotation: Floats) -> float:
    """Return the typical length of a rotation's rows, which grows with the ratio of the samples."""
    return float(np.sqrt((rotation * rotation).sum() / len(rotation)))


def accumulate(
    design: SamplingDesign,
    layout: Layout,
    precision: Precision | None = None,
    *,
    moments_only: bool = False,
) -> Moments:
    """Return the moments of some rows, from one pass over each sample; see `Layout.stacks`."""
    stacks = layout.stacks(design, precision, moments_only=moments_only)
    return Moments(layout, design.counts, stacks.map(itemgetter(0)), precision).checked()


def accumulate_by_bins(
    design: SamplingDesign, layout: Layout, bins: Bins, precision: Precision | None
) -> Moments:
    """Return what that does with `moments_only`, for one large sample."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram, binned = sum_by_bins(design.samples.outcome, layout, bins, precision)
    return Moments(layout, design.counts, BySample([gram]), precision, binned).checked()


def exogenous(absorbs: bool) -> str:
    """Name all that a fit adjusts for."""
    return (
        "the covariates, controls and absorbed effects"
        if absorbs
        else "the covariates and controls"
    )
