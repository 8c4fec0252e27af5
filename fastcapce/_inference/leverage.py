"""Leverage: a fit pulls its residuals toward zero, and most in the units that it leans on.

Influential units get Bell and McCaffrey's correction one by one, which is HC2 for rows and CR2 for
clusters. All the others share one factor. What fixed effects take from clusters is another.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fastcapce._first_stage.stage import CONSTANT
from fastcapce._inference.influence import Influence
from fastcapce._noise.dependence import Covariance
from fastcapce._passes.reading import Reader
from fastcapce._passes.units import Units
from fastcapce._systems.hat import Hat
from fastcapce._systems.scores import Examined, Score, joined
from fastcapce._systems.system import System
from fastcapce._types import Flags, Floats
from fastcapce.kernels._linalg import TINY, svd

# A direction whose leverage is this near to one has no residual left but rounding error.
_FULL = 1 - 1e-6
# With fewer coefficients than this for each cluster, counting them is as good as measuring them.
_FEW_FITTED = 0.01
_MOST_SHORTFALL = 0.9  # Keeps the shared factor finite where next to no residual is left.
UNBIASED, LEFT_OUT = 0.5, 1.0  # Powers of 1 / (1 − leverage): HC2's, and the jackknife's.


class Leverage:
    """How one `sample` of a system leans on its units, of which the influential are `examined`."""

    def __init__(self, system: System, sample: int, hat: Hat, examined: Examined | None) -> None:
        self.system, self.sample, self.hat, self.examined = system, sample, hat, examined
        self.part, q = system.noise.parts[sample], system.layout.at.regressors
        self.gram = system.grams[sample][q, q]
        self.n_examined = 0 if examined is None else len(examined.units.rows)
        if examined is None:
            return
        freedom = hat.freedom
        fitted = examined.values(hat.forms * freedom[:, None] ** 0.5)
        # Within a unit, each of these directions keeps 1 − leverage of its error's variance.
        self._directions = _left_vectors(fitted)
        squares = (self._directions.mT @ fitted) ** 2
        self._leverages = squares @ (hat.shares / freedom)
        absorbed = self._absorbed_leverages(examined.units)
        self._leverages += absorbed
        self._alone = squares.sum(axis=-1) + absorbed > _FULL

    def own(self, scores: Sequence[Score]) -> list[Score]:
        """Return those of some scores that are this sample's."""
        return [score for score in scores if self.system.noise.parts[score.sample] is self.part]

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
        rest = self.n_examined < self.part.n_units or self.part.two_way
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
        first, *_ = joined(scores, len(self.gram))
        effect = sum((own.effect for own in joined(of_level, len(self.gram))), first.effect)
        scores = joined([*scores, *of_level])
        found = self._influence(
            effect, self.corrected(scores, covariance.matrix, UNBIASED), directions
        )
        if not self.part.two_way:
            return found
        of_units, other = covariance.ways
        ways = [self.corrected(scores, of_units, UNBIASED), self._of_crossed * other]
        return replace(found, ways=np.array(ways))

    @property
    def of_effects(self) -> float:
        """What a variance must be multiplied by, for the noise that the fixed effects take."""
        return self._of_crossed if self.part.dependent else 1 / (1 - self.part.spent(0))

    def _influence(self, effect: Floats, corrected: Floats, more: Floats | None) -> Influence:
        n_others, size = self.part.n_units - self.n_examined, len(corrected)
        if (examined := self.examined) is None:
            return Influence.spread_evenly(corrected, n_others)
        units, effects = examined.units, examined.values(effect)
        flat = effects.reshape(-1, size)
        others = (effect @ self.gram @ effect.T - flat.T @ flat) * bool(n_others)
        if self.part.weighted:  # The variance of a weighted score has its weight once more.
            typical = self._weight_of_the_others()
            ratios = units.squared_weights / np.maximum(units.weights * typical, TINY)
            effects = effects * ratios[:, None, None] ** 0.5
        watched = examined.values(self.hat.watched)
        if more is not None:
            watched = np.concatenate([watched, examined.values(more)], axis=-1)
        alone = flat[:0]
        if self._alone.any():
            alone = (self._directions.mT @ effects)[self._unsupported(watched)]
        if more is not None:  # Clusters that have indicators are each alone in their own mean.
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
        n_fitted, n_others = float(self.hat.shares.sum()), self.part.n_units - self.n_examined
        if not n_others:
            return 1.0
        n_fitted += 0 if self.part.dependent else self.part.n_absorbed
        if self.part.dependent and n_fitted > _FEW_FITTED * n_others:
            shortfall = self._measured_shortfall()
        else:
            taken = 0.0 if self.examined is None else float(self._leverages.sum())
            shortfall = (n_fitted - taken) / n_others
        return 1 / (1 - min(max(shortfall, 0.0), _MOST_SHORTFALL))

    @cached_property
    def _of_crossed(self) -> float:
        """The factor for effects that cross the clusters. Rows have theirs in their leverages."""
        system, part = self.system, self.part
        if not (part.dependent and part.n_charged):
            return 1.0
        if (share := part.n_charged / part.n_units) > _FEW_FITTED:
            read = Reader(system.layout.grouping, system.precision)
            share = part.absorbed_by_cluster(0, system.features(part), self._prediction, read)
        return 1 / (1 - min(max(share, 0.0), _MOST_SHORTFALL))

    def _absorbed_leverages(self, units: Units) -> Floats | float:
        absorber, precision = self.part.absorber, self.system.precision
        if absorber is None or units.data is None:
            return 0.0
        return absorber.leverages(units.data, units.weights, precision)[:, None]

    @cached_property
    def _prediction(self) -> Floats:
        """The first stage's prediction of x, as a form of length one."""
        form = self.system.regressions.treatment.prediction
        own = form[: len(self.gram)]
        return np.asarray(form / max(float(own @ self.gram @ own), TINY) ** 0.5)

    @cached_property
    def _predicted(self) -> Floats:
        """Its values in the examined units, shape (units, height, 1)."""
        assert self.examined is not None
        return self.examined.values(self._prediction[None, : len(self.gram)])

    def _measured_shortfall(self) -> float:
        """Return the share of the prediction's score that the fit takes from the other clusters.

        A count of coefficients would be far too much where they are nested in the clusters.
        """
        forms = self.hat.forms * self.hat.shares[:, None] ** 0.5
        measured = self.system.measure([[Score(self.sample, self._prediction, forms)]])
        [(taken, *_)] = (share.ways for share in measured.shares[self.sample])
        lost = float(taken.trace())
        if self.examined is not None:
            sums = self._predicted.mT @ self.examined.values(forms)
            lost -= float((sums * sums).sum())
        return lost / max(1 - float(self.shares.sum()), 1 - _FULL)

    def _weight_of_the_others(self) -> float:
        assert self.examined is not None
        units, mass = self.examined.units, self.part.mass()
        squares = self.part.typical_weight * mass - units.squared_weights.sum()
        left = mass - units.weights.sum()
        enough = min(left / mass, squares / mass / self.part.typical_weight) > 1 - _FULL
        return float(squares / left) if enough else self.part.typical_weight


def _left_vectors(stack: Floats) -> Floats:
    """Return the left singular vectors of each matrix in a stack."""
    count, height, _ = stack.shape
    return np.ones((count, 1, 1)) if height == 1 else svd(stack)[0]
