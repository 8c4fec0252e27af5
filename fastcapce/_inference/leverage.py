"""Leverage: a fit pulls its residuals toward zero, and most in the units that it leans on.

Influential units get Bell and McCaffrey's correction one by one, which is HC2 for rows and CR2 for
clusters. All the others share one factor. What fixed effects take from clusters is another. The
covariances that other tools print have a degrees-of-freedom factor instead.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fastcapce._features.basis import CONSTANT
from fastcapce._inference.intervals import Influence
from fastcapce._moments.covariances import (
    InfluentialUnits,
    Measured,
    joined,
    measure,
    of_sample,
    stacked,
)
from fastcapce._moments.dependence import Covariance
from fastcapce._moments.design import Sample, SamplingDesign
from fastcapce._moments.gram_passes import Cell, GramsByCell
from fastcapce._moments.moments import HatMatrix, Moments, Score
from fastcapce._moments.score_passes import Units
from fastcapce._types import Flags, Floats
from fastcapce.kernels._linalg import TINY, svd

# A direction whose leverage is this near to one has no residual left but rounding error.
_FULL = 1 - 1e-6
# With fewer coefficients than this for each cluster, counting them is as good as measuring them.
_FEW_FITTED = 0.01
_MOST_SHORTFALL = 0.9  # Keeps the shared factor finite where next to no residual is left.
UNBIASED, LEFT_OUT = 0.5, 1.0  # Powers of 1 / (1 − leverage): HC2's, and the jackknife's.

COVARIANCES = ("robust", "corrected", "classical")


class Leverage:
    """How the sample at one `index` leans on its units. It holds no rows but the influential.

    Attributes
    ----------
    shares : ndarray
        Each examined unit's share in the variation that the instruments give the treatment.
    factor : float
        What the variance of the units that are not examined must be multiplied by.
    of_effects : float
        What a variance must be multiplied by, for the noise that the fixed effects take.
    any_alone : bool
        Whether the fit follows some unit exactly.
    """

    def __init__(
        self, design: SamplingDesign, moments: Moments, index: int, hat: HatMatrix, found: Measured
    ) -> None:
        sample, q = design.samples[index], moments.layout.at.regressors
        self.moments, self.index, self.hat = moments, index, hat
        self.counts, self.two_way, self.gram = (
            sample.counts,
            sample.two_way,
            moments.grams[index][q, q],
        )
        self.examined, self._n_others = found.examined(index), sample.n_units
        self.shares, self.largest_share, self.any_alone, taken = np.zeros(0), 0.0, False, 0.0
        if self.examined is not None:
            self._examine(sample, self.examined)
            taken = float(self._leverages.sum())
        self.factor = self._factor(design, taken) if self._n_others else 1.0
        self._of_crossed = self._factor_of_crossed_effects(sample)
        self.of_effects = self._of_crossed / (1 - self.counts.absorbed_share(0))

    def own(self, scores: Sequence[Score]) -> Sequence[Score]:
        """Return those of some scores that are this sample's."""
        return of_sample(scores, self.index, len(self.moments.grams))

    def corrected(self, scores: Sequence[Score], covariance: Floats, power: float) -> Floats:
        """Correct the `covariance` of this sample's `scores`."""
        if (examined := self.examined) is None:
            return self._of_crossed * self.factor * covariance
        left = 1 - self._leverages
        stretch = (left > 1 - _FULL) * np.maximum(left, 1 - _FULL) ** -power - 1
        totals: Floats | float = 0.0
        for score in joined(scores):
            residuals = examined.residuals(score)
            if residuals.shape[1] == 1:
                change = residuals * stretch
            else:
                change = _times(self._directions, _times(self._directions.mT, residuals) * stretch)
            totals = totals + examined.totals(
                np.array([residuals, residuals + change]), score.effect
            )
        before, after = np.asarray(totals)
        found = after.T @ after
        if self._n_others or self.two_way:
            found += self.factor * (covariance - before.T @ before)
        return np.asarray(self._of_crossed * found)

    def influence(
        self,
        scores: Sequence[Score],
        covariance: Covariance,
        of_level: Sequence[Score] = (),
        directions: Floats | None = None,
    ) -> Influence:
        """Return the corrected covariance of some `scores`, and how it rests on the units.

        A level has scores of its own, which depend on the outcome's mean and on some `directions`.
        """
        if (examined := self.examined) is None:
            corrected = self.corrected(scores, covariance.matrix, UNBIASED)
            found = Influence.spread_evenly(corrected, self.counts.n_units)
        else:
            scores, of_level = (joined(own, len(self.gram)) for own in (scores, of_level))
            effect = sum([own.effect for own in of_level], scores[0].effect)
            scores = [*scores, *of_level]
            corrected = self.corrected(scores, covariance.matrix, UNBIASED)
            found = self._influence(examined, effect, corrected, directions)
        if not self.two_way:
            return found
        of_units, other = covariance.ways
        ways = [self.corrected(scores, of_units, UNBIASED), self._of_crossed * other]
        return replace(found, ways=np.array(ways))

    def _examine(self, sample: Sample, examined: InfluentialUnits) -> None:
        units, freedom = examined.units, self.hat.freedom
        self._n_others -= len(units.rows)
        fitted = examined.values(self.hat.contrasts) * freedom**0.5
        # Within a unit, each of these directions keeps 1 − leverage of its error's variance.
        self._directions, fitted = _principal(fitted)
        squares, absorbed = fitted * fitted, np.zeros(1)
        if sample.absorber is not None and units.data is not None:
            absorbed = sample.absorber.leverages(units.data, units.weights, self.moments.precision)
        self._leverages = squares @ (self.hat.shares / freedom) + absorbed[:, None]
        self._alone = squares.sum(axis=-1) + absorbed[:, None] > _FULL
        self.any_alone = bool(self._alone.any())
        self._predicted = examined.values(self._prediction[None, : len(self.gram)])[..., 0]
        self.shares = (self._predicted**2).sum(axis=1)
        self.largest_share = float(self.shares.max())
        # The variance of a weighted score has its weight once more.
        self._heaviness = _heaviness(sample, units)[:, None, None] if sample.weighted else None

    def _influence(
        self, examined: InfluentialUnits, effect: Floats, corrected: Floats, more: Floats | None
    ) -> Influence:
        others, height = np.zeros(corrected.shape), examined.units.rows.shape[1]
        if self._n_others:
            others = effect @ (self.gram - examined.gram(len(self.gram))) @ effect.T
        loadings, alone = examined.values(effect), others[:0]
        if self._heaviness is not None:
            loadings *= self._heaviness
        if self.any_alone or height > 1:
            both = [self.hat.watched] if more is None else [self.hat.watched, more]
            watched = examined.values(stacked(both, len(self.gram)))
            if self.any_alone:
                units, places = self._unsupported(watched).nonzero()
                alone = _times(loadings[units].mT, self._directions[units, :, places])
            # A cluster with its own indicator has full leverage on its mean, so watch that too.
            if more is not None:
                watched = np.concatenate([watched, examined.units.rows[..., CONSTANT, None]], -1)
            if height > watched.shape[-1] > 0:
                loadings = svd(watched)[0].mT @ loadings
        return Influence(corrected, self._n_others, (others + others.T) / 2, loadings, alone)

    def _unsupported(self, watched: Floats) -> Flags:
        """Flag the directions that lie in one unit alone, and that some `watched` values share."""
        shared = self._directions.mT @ watched
        return np.asarray(self._alone & ((shared * shared).sum(axis=-1) > 1 - _FULL))

    def _factor(self, design: SamplingDesign, taken: float) -> float:
        """Return the others' factor, if the examined units have `taken` so much leverage."""
        counts, n_fitted = self.counts, float(self.hat.shares.sum())
        if not counts.dependent:
            return _restoring((n_fitted + counts.n_absorbed - taken) / self._n_others)
        if n_fitted <= _FEW_FITTED * self._n_others:
            return _restoring((n_fitted - taken) / self._n_others)
        # A count of coefficients would be far too much where they are nested in the clusters. So
        # measure the share of the prediction's score that the fit takes from the other clusters.
        contrasts = self.hat.contrasts * self.hat.shares[:, None] ** 0.5
        scores = [Score(self.index, self._prediction, contrasts)]
        of_units, *_ = measure(design, self.moments, [scores]).share(self.index, scores).ways
        lost = float(of_units.trace())
        if self.examined is not None:
            lost -= float((self.examined.totals(self._predicted, contrasts) ** 2).sum())
        return _restoring(lost / max(1 - float(self.shares.sum()), 1 - _FULL))

    def _factor_of_crossed_effects(self, sample: Sample) -> float:
        """Return that of effects that cross the clusters. Rows have theirs in their leverages."""
        if not (self.counts.dependent and self.counts.n_charged):
            return 1.0
        if (share := self.counts.n_charged / self.counts.n_units) > _FEW_FITTED:
            features, read = self.moments.features(sample), self.moments.reader
            share = sample.absorbed_by_cluster(0, features, self._prediction, read)
        return _restoring(share)

    @cached_property
    def _prediction(self) -> Floats:
        """The first stage's prediction of x, as a contrast of length one."""
        contrast = self.moments.regressions.treatment.prediction
        own = contrast[: len(self.gram)]
        return np.asarray(contrast / max(float(own @ self.gram @ own), TINY) ** 0.5)


def _restoring(shortfall: float) -> float:
    """Return the factor that makes up for a share of a variance."""
    return 1 / (1 - min(max(shortfall, 0.0), _MOST_SHORTFALL))


def _heaviness(sample: Sample, units: Units) -> Floats:
    """Return the root of each unit's typical weight, over that of the rows in no such unit."""
    total_weight, typical = sample.total_weight, sample.typical_weight
    squares = typical * total_weight - units.squared_weights.sum()
    left = total_weight - units.weights.sum()
    if min(left / total_weight, squares / total_weight / typical) > 1 - _FULL:
        typical = float(squares / left)
    return np.sqrt(units.squared_weights / np.maximum(units.weights * typical, TINY))


def _principal(stack: Floats) -> tuple[Floats, Floats]:
    """Return the left singular vectors of each matrix in a stack, and the matrix in their terms."""
    count, height, _ = stack.shape
    if height == 1:
        return np.ones((count, 1, 1)), stack
    left, values, right = svd(stack)
    return left, values[..., None] * right


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.einsum("uij,uj->ui", matrices, vectors))


def corrected(leverage: Leverage, influence: Influence, covariance: Floats) -> Influence:
    """Turn one sample's HC0 or CR0 into HC1 or CR1, with the t quantiles that go with it."""
    counts = leverage.counts
    left = counts.robust_df(_n_fitted(leverage))
    df = counts.n_units - 1 if counts.dependent else left
    return replace(influence, covariance=covariance / (counts.wald_scale * left), ways=None, df=df)


class ResidualProducts:
    """The weighted sums of products of the residuals in some `scores` of one sample."""

    def __init__(self, sample: Sample, moments: Moments, scores: Sequence[Score]) -> None:
        self._residuals = {id(score.residual): score.residual for score in scores}
        contrasts, every_row = np.array([*self._residuals.values()]), Cell((), -math.inf, math.inf)
        task = GramsByCell([every_row], moments.features(sample), contrasts, moments.reader)
        [self._products] = sample.source.run(task)

    def classical(self, leverage: Leverage, scores: Sequence[Score]) -> Influence:
        """Return the sample's share if its errors are independent, of one variance over weight."""
        scores = joined(scores, len(leverage.gram))
        places = [list(self._residuals).index(id(score.residual)) for score in scores]
        df = leverage.counts.residual_df(_n_fitted(leverage))
        effects = np.array([score.effect for score in scores])
        mixed = np.tensordot(self._products[places][:, places] / df, effects @ leverage.gram, 1)
        return Influence.spread_evenly((effects @ mixed.mT).sum(axis=0), df + 1)


def _n_fitted(leverage: Leverage) -> int:
    return round(float(leverage.hat.shares.sum()))
