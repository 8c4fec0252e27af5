"""The robust or clustered covariances of sums of scores, from a pass over each sample."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastcapce._moments.binned_scores import products_by_bins
from fastcapce._moments.dependence import Covariance, Dependence, Meat
from fastcapce._moments.design import Sample, SamplingDesign
from fastcapce._moments.distinct_scores import meat_of_distinct
from fastcapce._moments.layout import require_finite
from fastcapce._moments.moments import Moments, Score
from fastcapce._moments.rows import Reader
from fastcapce._moments.score_passes import RIDERS, Riders, Scores, Units
from fastcapce._types import BySample, Floats
from fastcapce.kernels._program import ScoreContrasts

# A pass works with the sides, and not with the features behind them, if they are this few, or if
# there are so many features for each. Otherwise forming them costs more than it saves.
_FEW_SIDES, _FEATURES_PER_SIDE = 8, 3
# Rows of many levels' indicators multiply faster as a sparse matrix, if so wide and so empty.
_WIDE_ROWS, _MOST_FILLED = 256, 0.05
_CONSTANT = np.ones((1, 1))  # The side of a score that is the residual alone.


class GivenResidual(NamedTuple):
    """A residual that is any function of the data, and that takes no efficient weights.

    Its scores name it by a `contrast` of zeros, and meet the constant alone.
    """

    contrast: Floats
    values: Callable[[Floats], Floats]


def joined(scores: Iterable[Score], width: int = 0) -> list[Score]:
    """Add up one sample's scores that share a residual, as effects on `width` features or more."""
    found: dict[int, Score] = {}
    for score in map(Score.on_features, scores):
        earlier, own = found.get(id(score.residual)), score.effect
        if earlier is not None or own.shape[1] < width:
            other = own[:, :0] if earlier is None else earlier.effect
            effect = np.zeros((len(own), max(width, own.shape[1], other.shape[1])))
            effect[:, : other.shape[1]] = other
            effect[:, : own.shape[1]] += own
            score = Score(score.sample_index, score.residual, effect)
        found[id(score.residual)] = score
    return list(found.values())


@dataclass(frozen=True, eq=False)
class InfluentialUnits:
    """One sample's influential units, and the place in their rows of each residual, by its id."""

    units: Units
    places: dict[int, int]

    def residuals(self, score: Score) -> Floats:
        """Return a score's residuals, shape (units, height)."""
        return self.units.rows[..., self.places[id(score.residual)]]

    def values(self, contrasts: Floats) -> Floats:
        """Return some contrasts in the leading features, shape (units, height, contrasts)."""
        count, height, _ = self.units.rows.shape
        rows = self._rows[:, : contrasts.shape[1]]
        return np.asarray(rows @ contrasts.T).reshape(count, height, len(contrasts))

    def gram(self, size: int) -> Floats:
        """Return that of so many leading features."""
        rows = self._rows[:, :size]
        return rows.T @ rows if isinstance(rows, np.ndarray) else (rows.T @ rows).toarray()

    def totals(self, weights: Floats, contrasts: Floats) -> Floats:
        """Add up `values` under `weights` (…, units, height), shape (…, units, contrasts)."""
        if weights.shape[-1] == 1:
            return weights * self.values(contrasts)[:, 0]
        rows = self.units.rows[..., : contrasts.shape[1]]
        return np.asarray((weights[..., None, :] @ rows)[..., 0, :] @ contrasts.T)

    @cached_property
    def _rows(self) -> Floats | sparse.csr_array:
        rows = self.units.rows.reshape(-1, self.units.rows.shape[-1])
        if rows.shape[1] < _WIDE_ROWS or np.count_nonzero(rows) > _MOST_FILLED * rows.size:
            return rows
        return sparse.csr_array(rows)


class ScoreProducts:
    """The products of one sample's scores, from one pass. It holds no rows but the `examined`.

    It can give the covariance of each of the `errors`, or of a sum with the same residuals and
    sides and any other effects. Leverages are measured in the `watched` contrasts.
    """

    def __init__(
        self,
        moments: Moments,
        design: SamplingDesign,
        index: int,
        errors: Sequence[Sequence[Score]],
        watched: Floats | None,
        given: GivenResidual | None,
        riders: Riders | None,
    ) -> None:
        sample = design.samples[index]
        every, n_regressors = list(itertools.chain(*errors)), moments.layout.n_regressors
        if given is not None and not any(score.residual is given.contrast for score in every):
            given = None
        sides = _shared_sides(every, n_regressors, given is not None)
        self._starts = dict(zip(sides, _starts(sides.values()), strict=False))
        self._lone = {} if sides else _lone_sides(every)
        # Scores often share a residual, and the pass computes each only once. It takes the narrow
        # ones after the others, and a given one last.
        residuals = {id(own.residual): own.residual for own in every}
        residuals |= {id(own): own.ravel() for own in self._lone.values()}
        widths = dict.fromkeys(residuals, 1)
        for score in every:
            key = id(score.residual)
            widths[key] = max(widths[key], self._reach(score))
        last = given and id(given.contrast)
        order = sorted(widths, key=lambda key: (key == last, widths[key] == 1))
        self._numbers = {key: number for number, key in enumerate(order)}
        self._scores, self._dependence = every, sample.dependence  # The scores keep their ids.

        inputs = features = moments.features(sample)
        if sides or max(widths.values()) <= n_regressors:
            features = inputs.leading(n_regressors)
        lone = [(self._numbers[key], self._numbers[id(own)]) for key, own in self._lone.items()]
        contrasts = ScoreContrasts(
            stacked(list(sides.values()), len(inputs)),
            stacked([residuals[key][None] for key in order], len(inputs)),
            stacked([] if watched is None else [watched], len(inputs)),
            len(features),
            list(widths.values()).count(1),
            multiplied=np.array(lone, np.int64).reshape(-1, 2),
        )
        values = given and given.values
        plain = not (sample.dependent or sample.weighted or sample.within_pilot)
        binned = moments.binned if plain and len(features) == n_regressors else None
        if riders is not None and moments.precision is None and binned is None:
            riders = riders.among(inputs)
        typical = sample.typical_weight
        scores = Scores(inputs, contrasts, features, moments.reader, typical, values, riders)
        used = [sorted({self._numbers[id(own.residual)] for own in error}) for error in errors]
        pairs = sorted({(i, j) for own in used for i in own for j in own if j <= i})
        if binned is not None:
            by_bins = design, moments.layout, binned.bins
            meat = Meat.of_rows(products_by_bins(*by_bins, scores, pairs), scores, pairs)
        else:
            distinct = None
            if sides and not sample.within_pilot:
                gram, met = moments.grams.outcome, self._sides_met()
                distinct = meat_of_distinct(sample, scores, pairs, gram, met)
            meat = distinct or sample.meat(scores, pairs)
        self._products, units = meat
        places = {key: len(features) + number for key, number in self._numbers.items()}
        self.examined = units and InfluentialUnits(units, places)

    def covariance(self, scores: Sequence[Score]) -> Covariance:
        """Return that of a sum of some scores."""
        effects: dict[int, Floats] = {}
        for score in scores:
            number = self._numbers[id(score.residual)]
            if number not in effects:
                width = self._products[number, number].shape[-1]
                effects[number] = np.zeros((len(score.effect), width))
            on_sides = self._starts or score.sides is self._lone.get(id(score.residual))
            own, stop = (score if on_sides else score.on_features()).effect, self._reach(score)
            effects[number][:, stop - own.shape[1] : stop] += own
        half: Floats | float = 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            for i, effect in effects.items():
                spread = self._products[i, i] @ effect.T / 2
                for j in effects:
                    if j < i:
                        spread += self._products[i, j] @ effects[j].T
                half = half + effect @ spread
            terms = half + np.asarray(half).mT
        return self._dependence.covariance(require_finite(terms))

    @property
    def of_riders(self) -> Callable[[slice], Floats]:
        """What gives the covariance of any block of the riders' scores."""
        return partial(_of_block, self._dependence, self._products[RIDERS])

    def _sides_met(self) -> list[list[int]]:
        """List the pass's sides that each residual meets in some score."""
        found: list[set[int]] = [set() for _ in self._numbers]
        for score in self._scores:
            start, stop = self._starts[id(score.sides)], self._reach(score)
            found[self._numbers[id(score.residual)]].update(range(start, stop))
        return list(map(sorted, found))

    def _reach(self, score: Score) -> int:
        """Return how many of the pass's sides, or else of its features, a score needs."""
        if self._starts:
            return self._starts[id(score.sides)] + int(score.effect.shape[1])
        if id(score.residual) in self._lone:
            return 1
        return int((score.effect if score.sides is None else score.sides).shape[1])


class Measured(NamedTuple):
    """Each sample's products of scores, or None if it has none."""

    products: BySample[ScoreProducts | None]

    def examined(self, index: int) -> InfluentialUnits | None:
        """Return one sample's influential units."""
        own = self.products[index]
        return None if own is None else own.examined

    def share(self, index: int, scores: Sequence[Score]) -> Covariance:
        """Return the covariance of those of some scores that are one sample's."""
        products, own = self.products[index], of_sample(scores, index, len(self.products))
        if products is None or not own:
            zeros = np.zeros((len(scores[0].effect),) * 2)
            return Covariance(zeros, zeros[None][:0], zeros)
        return products.covariance(own)

    def shares(self, scores: Sequence[Score]) -> list[Covariance]:
        """Return each sample's share in the covariance of a sum of scores."""
        return [self.share(index, scores) for index in range(len(self.products))]

    def covariance(self, scores: Sequence[Score]) -> Floats:
        """Return the covariance itself."""
        first, *others = self.shares(scores)
        return sum([other.matrix for other in others], first.matrix)


def measure(
    design: SamplingDesign,
    moments: Moments,
    errors: Sequence[Sequence[Score]],
    watched: Sequence[Floats] = (),
    given: GivenResidual | None = None,
    riders: Riders | None = None,
) -> Measured:
    """Measure sums of scores, each sample's leverages in `watched` contrasts, and any `riders`."""
    found, count = [], len(design.samples)
    for index in range(count):
        owned = [of_sample(error, index, count) for error in errors]
        contrasts = watched[index] if index < len(watched) else None
        wanted = owned, contrasts, given, riders
        found.append(ScoreProducts(moments, design, index, *wanted) if any(owned) else None)
    return Measured(BySample(found))


def measure_riders(sample: Sample, riders: Riders) -> Callable[[slice], Floats]:
    """Do likewise for riders alone."""
    return partial(_of_block, sample.dependence, riders_products(sample, riders))


def riders_products(sample: Sample, riders: Riders) -> Floats:
    """Return the terms of their covariance, from a pass beside one score that is always zero."""
    features = riders.features
    assert features is not None
    none = riders.contrasts[:0]
    contrasts = ScoreContrasts(none, np.zeros((1, len(features))), none, n_leading=1)
    read, riders = Reader(features.grouping), riders.among(features)
    meat = sample.meat(
        Scores(features, contrasts, features.leading(1), read, riders=riders), [(0, 0)]
    )
    return meat.products[RIDERS]


def _of_block(dependence: Dependence, terms: Floats, block: slice) -> Floats:
    return dependence.covariance(require_finite(terms[:, block, block])).matrix


def of_sample(scores: Sequence[Score], index: int, n_samples: int) -> Sequence[Score]:
    """Return those of some scores that are one sample's."""
    if n_samples == 1:
        return scores
    return [score for score in scores if (score.sample_index - index) % n_samples == 0]


def _shared_sides(scores: Sequence[Score], n_features: int, any_given: bool) -> dict[int, Floats]:
    """Return the scores' sides by their ids; or none, if the pass had better use the features."""
    # A given residual may multiply only the first side, so the constant goes there.
    sides = {id(None): _CONSTANT} if any_given else {}
    for _, _, effect, own in scores:
        if own is None and effect.shape[1] > 1:
            return {}
        sides[id(own)] = _CONSTANT if own is None else own
    few = sum(map(len, sides.values())) <= max(_FEW_SIDES, n_features / _FEATURES_PER_SIDE)
    return sides if few else {}


def _lone_sides(scores: Sequence[Score]) -> dict[int, Floats]:
    """Return the side of each residual that meets only one, by the residual's id.

    Their product is then a narrow residual, and needs no Gram matrix of the features.
    """
    found = {id(own.residual): own.sides for own in scores if own.sides is not None}
    for score in scores:
        if score.sides is not found.get(id(score.residual)) or score.effect.shape[1] != 1:
            found.pop(id(score.residual), None)
    return found


def _starts(blocks: Iterable[Floats]) -> Iterable[int]:
    return itertools.accumulate(map(len, blocks), initial=0)


def stacked(blocks: Sequence[Floats], size: int) -> Floats:
    """Join some blocks of contrasts in the leading features, as contrasts in the first `size`."""
    result, start = np.zeros((sum(map(len, blocks)), size)), 0
    for contrasts in blocks:
        result[start : start + len(contrasts), : contrasts.shape[1]] = contrasts
        start += len(contrasts)
    return result
