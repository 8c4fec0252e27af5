"""The moment conditions c ≈ Dβ, from each sample's Gram matrix. Nothing here holds a row."""

import copy
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from fastcapce._features.features import Features
from fastcapce._moments.binned_grams import Binned, sum_by_bins
from fastcapce._moments.bins import Bins
from fastcapce._moments.design import Counts, Sample, SamplingDesign
from fastcapce._moments.layout import Layout, total_weight
from fastcapce._moments.regression import GivenEndogenous, Regression, regress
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
        self.regressions = BySample([regress(layout, gram) for gram in grams])
        of_x, of_y = self.regressions.treatment, self.regressions.outcome
        self.d, self.c = of_x.explained[:, at.terms], of_y.explained[:, at.outcome]
        self._rotations = BySample([identity(len(self.c))])
        if self.two_samples:
            self._rotations = _shared_instruments(of_x, of_y, grams.map(total_weight))
            self.d, self.c = self._rotations.treatment @ self.d, self._rotations.outcome @ self.c

    def checked(self) -> "Moments":
        """Return them, unless the nuisance leaves nothing of the instruments."""
        of_x, roles = self.regressions.treatment, self.layout.roles
        moved = of_x.n_nuisance - of_x.plain.n_nuisance
        if roles.endogenous and moved + bool(len(self.c)) <= len(roles.endogenous):
            raise ValueError(
                f"instrument {roles.instrument_names} can move only {moved + bool(len(self.c))} of "
                f"the {1 + len(roles.endogenous)} endogenous columns apart from the others, given "
                f"{exogenous(self.counts.treatment.absorbs)}. Add instruments for the rest."
            )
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

    def direct_residual(self, place: int, coef: Floats) -> Floats:
        """Return that of one sample, were the outcome the instrument at some `place`."""
        [fit], at = self.regressions, self.layout.targets
        own = np.zeros(len(self.layout.features))
        own[: len(fit.on_nuisance)] = -fit.on_nuisance[:, place - self.layout.n_nuisance]
        own[place], target = 1.0, at.combination(-coef)
        if isinstance(fit, GivenEndogenous):
            sums = self.grams.outcome[self.layout.at.regressors, place]
            moved = at.combination()
            moved[at.endogenous] = fit.on_endogenous @ sums
            own -= fit.plain.residual(moved, reduced=False)
        return own + fit.residual(target, reduced=False)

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
    stack = partial(layout.stacks, design, precision, moments_only=moments_only)
    if design.under(precision).shared is None:
        return Moments(layout, design.counts, stack().map(itemgetter(0)), precision).checked()
    stacks = design.once(stack, "gram", layout.without_outcome, moments_only)
    sample = design.samples.outcome
    sums = sample.source.run(layout.outcome_sums(sample, moments_only=moments_only))
    gram = layout.with_outcome(stacks.outcome[0], sums)
    return Moments(layout, design.counts, BySample([gram])).checked()


def accumulate_by_bins(
    design: SamplingDesign, layout: Layout, bins: Bins, precision: Precision | None
) -> Moments:
    """Return what that does with `moments_only`, for one large sample."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram, binned = sum_by_bins(design, layout, bins, precision)
    return Moments(layout, design.counts, BySample([gram]), precision, binned).checked()


def exogenous(absorbs: bool) -> str:
    """Name all that a fit adjusts for."""
    return (
        "the covariates, controls and absorbed effects"
        if absorbs
        else "the covariates and controls"
    )
