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
from fastcapce._moments.covariances import InfluentialUnits, joined, measure
from fastcapce._moments.dependence import Covariance
from fastcapce._moments.design import SamplingDesign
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
    """How the sample at one `index` leans on its units, of which the influential are `examined`."""

    def __init__(
        self,
        design: SamplingDesign,
        moments: Moments,
        index: int,
        hat: HatMatrix,
        examined: InfluentialUnits | None,
    ) -> None:
        self.moments, self.index, self.hat, self.examined = moments, index, hat, examined
        self.design = design
        self.sample, q = design.samples[index], moments.layout.at.regressors
        self.gram = moments.grams[index][q, q]
        self.n_examined = 0 if examined is None else len(examined.units.rows)
        if examined is None:
            return
        freedom = hat.freedom
        fitted = examined.values(hat.contrasts * freedom[:, None] ** 0.5)
        # Within a unit, each of these directions keeps 1 − leverage of its error's variance.
        self._directions = _left_vectors(fitted)
        squares = (self._directions.mT @ fitted) ** 2
        self._leverages = squares @ (hat.shares / freedom)
        absorbed = self._absorbed_leverages(examined.units)
        self._leverages += absorbed
        self._alone = squares.sum(axis=-1) + absorbed > _FULL

    def own(self, scores: Sequence[Score]) -> list[Score]:
        """Return those of some scores that are this sample's."""
        return [score for score in scores if self.design.samples[score.sample_index] is self.sample]

    def corrected(self, scores: Sequence[Score], covariance: Floats, power: float) -> Floats:
        """Correct the `covariance` of this sample's `scores`."""
        if (examined := self.examined) is None:
            return self._of_crossed * self.factor * covariance
        left = 1 - self._leverages
        stretch = np.where(left > 1 - _FULL, np.maximum(left, 1 - _FULL) ** -power, 0.0) - 1
        plain, change = np.zeros((2, self.n_examined, 1, len(covariance)))
        for score in scores:
            residuals = examined.residuals(score)[:, None]
            effects = examined.values(score.on_features().effect)
            plain += residuals @ effects
            change += (residuals @ self._directions * stretch[:, None]) @ (
                self._directions.mT @ effects
            )
        before, after = plain.squeeze(1), (plain + change).squeeze(1)
        rest = self.n_examined < self.sample.n_units or self.sample.two_way
        others = self.factor * rest * (covariance - before.T @ before)
        return np.asarray(self._of_crossed * (others + after.T @ after))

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
            found = Influence.spread_evenly(corrected, self.sample.n_units)
        else:
            scores, of_level = (list(map(Score.on_features, own)) for own in (scores, of_level))
            first, *_ = joined(scores, len(self.gram))
            effect = sum((own.effect for own in joined(of_level, len(self.gram))), first.effect)
            scores = joined([*scores, *of_level])
            corrected = self.corrected(scores, covariance.matrix, UNBIASED)
            found = self._influence(examined, effect, corrected, directions)
        if not self.sample.two_way:
            return found
        of_units, other = covariance.ways
        ways = [self.corrected(scores, of_units, UNBIASED), self._of_crossed * other]
        return replace(found, ways=np.array(ways))

    @property
    def of_effects(self) -> float:
        """What a variance must be multiplied by, for the noise that the fixed effects take."""
        return (
            self._of_crossed
            if self.sample.dependent
            else 1 / (1 - self.sample.counts.absorbed_share(0))
        )

    def _influence(
        self, examined: InfluentialUnits, effect: Floats, corrected: Floats, more: Floats | None
    ) -> Influence:
        n_others, size = self.sample.n_units - self.n_examined, len(corrected)
        units, effects = examined.units, examined.values(effect)
        flat = effects.reshape(-1, size)
        others = (effect @ self.gram @ effect.T - flat.T @ flat) * bool(n_others)
        if self.sample.weighted:  # The variance of a weighted score has its weight once more.
            typical = self._weight_of_the_others()
            ratios = units.squared_weights / np.maximum(units.weights * typical, TINY)
            effects = effects * ratios[:, None, None] ** 0.5
        watched = examined.values(self.hat.watched)
        if more is not None:
            watched = np.concatenate([watched, examined.values(more)], axis=-1)
        alone = flat[:0]
        if self._alone.any():
            alone = (self._directions.mT @ effects)[self._unsupported(watched)]
        # A cluster with its own indicator has full leverage on its mean, so watch the constant too.
        if more is not None:
            watched = np.concatenate([watched, units.rows[..., CONSTANT, None]], axis=-1)
        if effects.shape[1] > watched.shape[-1] > 0:
            effects = _left_vectors(watched).mT @ effects
        return Influence(corrected, n_others, (others + others.T) / 2, effects, alone)

    def _unsupported(self, watched: Floats) -> Flags:
        """Flag the directions that lie in one unit alone, and that some `watched` values share."""
        shared = self._directions.mT @ watched
        return np.asarray(self._alone & ((shared * shared).sum(axis=-1) > 1 - _FULL))

    @cached_property
    def shares(self) -> Floats:
        """Each examined unit's share in the variation that the instruments give the treatment."""
        if self.examined is None:
            return np.zeros(0)
        return np.asarray((self._predicted**2).sum(axis=(1, 2)))

    @cached_property
    def factor(self) -> float:
        """What the variance of the units that are not examined must be multiplied by."""
        n_fitted, n_others = float(self.hat.shares.sum()), self.sample.n_units - self.n_examined
        if not n_others:
            return 1.0
        n_fitted += 0 if self.sample.dependent else self.sample.n_absorbed
        if self.sample.dependent and n_fitted > _FEW_FITTED * n_others:
            shortfall = self._measured_shortfall()
        else:
            taken = 0.0 if self.examined is None else float(self._leverages.sum())
            shortfall = (n_fitted - taken) / n_others
        return 1 / (1 - min(max(shortfall, 0.0), _MOST_SHORTFALL))

    @cached_property
    def _of_crossed(self) -> float:
        """The factor for effects that cross the clusters. Rows have theirs in their leverages."""
        moments, sample = self.moments, self.sample
        if not (sample.dependent and sample.counts.n_charged):
            return 1.0
        if (share := sample.counts.n_charged / sample.n_units) > _FEW_FITTED:
            read = moments.reader
            share = sample.absorbed_by_cluster(0, moments.features(sample), self._prediction, read)
        return 1 / (1 - min(max(share, 0.0), _MOST_SHORTFALL))

    def _absorbed_leverages(self, units: Units) -> Floats | float:
        absorber, precision = self.sample.absorber, self.moments.precision
        if absorber is None or units.data is None:
            return 0.0
        return absorber.leverages(units.data, units.weights, precision)[:, None]

    @cached_property
    def _prediction(self) -> Floats:
        """The first stage's prediction of x, as a contrast of length one."""
        contrast = self.moments.regressions.treatment.prediction
        own = contrast[: len(self.gram)]
        return np.asarray(contrast / max(float(own @ self.gram @ own), TINY) ** 0.5)

    @cached_property
    def _predicted(self) -> Floats:
        """Its values in the examined units, shape (units, height, 1)."""
        assert self.examined is not None
        return self.examined.values(self._prediction[None, : len(self.gram)])

    def _measured_shortfall(self) -> float:
        """Return the share of the prediction's score that the fit takes from the other clusters.

        A count of coefficients would be far too much where they are nested in the clusters.
        """
        contrasts = self.hat.contrasts * self.hat.shares[:, None] ** 0.5
        measured = measure(
            self.design, self.moments, [[Score(self.index, self._prediction, contrasts)]]
        )
        [(taken, *_)] = (share.ways for share in measured.shares[self.index])
        lost = float(taken.trace())
        if self.examined is not None:
            sums = self._predicted.mT @ self.examined.values(contrasts)
            lost -= float((sums * sums).sum())
        return lost / max(1 - float(self.shares.sum()), 1 - _FULL)

    def _weight_of_the_others(self) -> float:
        assert self.examined is not None
        units, total_weight = self.examined.units, self.sample.total_weight
        squares = self.sample.typical_weight * total_weight - units.squared_weights.sum()
        left = total_weight - units.weights.sum()
        enough = (
            min(left / total_weight, squares / total_weight / self.sample.typical_weight)
            > 1 - _FULL
        )
        return float(squares / left) if enough else self.sample.typical_weight


def _left_vectors(stack: Floats) -> Floats:
    """Return the left singular vectors of each matrix in a stack."""
    count, height, _ = stack.shape
    return np.ones((count, 1, 1)) if height == 1 else svd(stack)[0]


def corrected(leverage: Leverage, influence: Influence, covariance: Floats) -> Influence:
    """Turn one sample's HC0 or CR0 into HC1 or CR1, with the t quantiles that go with it."""
    sample = leverage.sample
    left = sample.counts.robust_df(_n_fitted(leverage))
    df = sample.n_units - 1 if sample.dependent else left
    return replace(
        influence, covariance=covariance / (sample.counts.wald_scale * left), ways=None, df=df
    )


def classical(leverage: Leverage, scores: Sequence[Score]) -> Influence:
    """Return one sample's share if its errors are independent, of one variance over the weight."""
    moments, sample = leverage.moments, leverage.sample
    features, read = moments.features(sample), moments.reader
    scores = joined(scores, len(leverage.gram))
    contrasts = np.array([score.residual for score in scores])
    every_row = [Cell((), -math.inf, math.inf)]
    [products] = sample.source.run(GramsByCell(every_row, features, contrasts, read))
    df = sample.counts.residual_df(_n_fitted(leverage))
    effects = np.array([score.effect for score in scores])
    mixed = np.tensordot(products / df, effects @ leverage.gram, 1)
    return Influence.spread_evenly((effects @ mixed.mT).sum(axis=0), df + 1)


def _n_fitted(leverage: Leverage) -> int:
    return round(float(leverage.hat.shares.sum()))
