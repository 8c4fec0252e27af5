"""The robust or clustered covariances of sums of scores, from a pass over each sample."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fastcapce._moments.dependence import Covariance
from fastcapce._moments.design import Sample, SamplingDesign
from fastcapce._moments.layout import require_finite
from fastcapce._moments.moments import Moments, Score
from fastcapce._moments.score_passes import Scores, Units
from fastcapce._types import BySample, Floats
from fastcapce.kernels._program import ScoreContrasts

# A pass works with the sides, and not with the features behind them, if they are this few, or if
# there are so many features for each. Otherwise forming them costs more than it saves.
_FEW_SIDES, _FEATURES_PER_SIDE = 8, 3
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


class InfluentialUnits(NamedTuple):
    """One sample's influential units, and the place in their rows of each residual, by its id."""

    units: Units
    places: dict[int, int]

    def residuals(self, score: Score) -> Floats:
        """Return a score's residuals, shape (units, height)."""
        return self.units.rows[..., self.places[id(score.residual)]]

    def values(self, contrasts: Floats) -> Floats:
        """Return some contrasts in the leading features, shape (units, height, contrasts)."""
        count, height, _ = self.units.rows.shape
        rows = self.units.rows.reshape(count * height, -1)[:, : contrasts.shape[1]]
        return np.asarray(rows @ contrasts.T).reshape(count, height, len(contrasts))


class Measured(NamedTuple):
    """Each sample's share in the covariance of each sum of scores, and its influential units."""

    shares: BySample[list[Covariance]]
    examined: BySample[InfluentialUnits | None]

    def covariances(self) -> list[Floats]:
        """Return the covariances themselves."""
        matrices = ([share.matrix for share in shares] for shares in self.shares)
        return [sum(others, first) for first, *others in zip(*matrices, strict=True)]


def measure(
    design: SamplingDesign,
    moments: Moments,
    errors: Sequence[Sequence[Score]],
    watched: Sequence[Floats] = (),
    given: GivenResidual | None = None,
) -> Measured:
    """Measure sums of scores, and each sample's leverages in `watched` contrasts."""
    shares, examined = [], []
    for number, sample in enumerate(design.samples):
        owned = [[s for s in error if design.samples[s.sample_index] is sample] for error in errors]
        results = [np.zeros((1, *(len(first.effect),) * 2)) for first, *_ in errors]
        contrasts = watched[number] if number < len(watched) else None
        used = given and any(s.residual is given.contrast for s in itertools.chain(*owned))
        own = given if used else None
        examined.append(
            _add(moments, sample, owned, contrasts, own, results) if any(owned) else None
        )
        terms = (require_finite((result + result.mT) / 2) for result in results)
        shares.append(list(map(sample.dependence.covariance, terms)))
    return Measured(BySample(shares), BySample(examined))


def _add(
    moments: Moments,
    sample: Sample,
    errors: Sequence[Sequence[Score]],
    watched: Floats | None,
    given: GivenResidual | None,
    results: list[Floats],
) -> InfluentialUnits | None:
    """Add the terms of one sample's covariances to the `results`, in one pass."""
    layout, read = moments.layout, moments.reader
    sides, errors = _on_shared_sides(errors, layout.n_regressors, given is not None)
    # Scores often share a residual, and the pass computes each only once.
    every = sorted(itertools.chain(*errors), key=lambda score: score.effect.shape[1] == 1)
    residuals = {id(score.residual): score.residual for score in every}
    if given is not None:
        # The pass takes the given residual last.
        residuals[id(given.contrast)] = residuals.pop(id(given.contrast))
    wide = {id(score.residual) for score in every if score.effect.shape[1] > 1}
    numbers = {key: number for number, key in enumerate(residuals)}
    cells = [
        (place, a.effect, b.effect, (numbers[id(a.residual)], numbers[id(b.residual)]))
        for place, error in enumerate(errors)
        for a, b in itertools.product(error, repeat=2)
    ]
    inputs = features = moments.features(sample)
    if sides or all(score.effect.shape[1] <= layout.n_regressors for score in every):
        features = inputs.leading(layout.n_regressors)
    size = len(inputs)
    contrasts = ScoreContrasts(
        stacked(sides, size),
        np.array(list(residuals.values())),
        stacked([] if watched is None else [watched], size),
        len(features),
        len(residuals) - len(wide),
    )
    scores = Scores(
        inputs, contrasts, features, read, sample.typical_weight, given and given.values
    )
    meat = sample.meat(scores, [pair for *_, pair in cells])
    with np.errstate(over="ignore", invalid="ignore"):
        for place, a, b, pair in cells:
            products = meat.products(*pair)[:, : a.shape[1], : b.shape[1]]
            results[place] = results[place] + a @ products @ b.T
    if meat.influential is None:
        return None
    return InfluentialUnits(
        meat.influential, {key: len(features) + n for key, n in numbers.items()}
    )


def _on_shared_sides(
    errors: Sequence[Sequence[Score]], n_features: int, any_given: bool
) -> tuple[list[Floats], list[list[Score]]]:
    """Return all the sides, and the scores as effects on those; or none, and on the features."""
    every = list(itertools.chain(*errors))
    bare = [score.effect.shape[1] for score in every if score.sides is None]
    # A given residual may multiply only the first side, so the constant goes there.
    sides = {id(None): _CONSTANT} if any_given else {}
    sides |= {id(s.sides): _CONSTANT if s.sides is None else s.sides for s in every}
    *starts, count = itertools.accumulate(map(len, sides.values()), initial=0)
    if max(bare, default=1) > 1 or count > max(_FEW_SIDES, n_features / _FEATURES_PER_SIDE):
        return [], list(map(joined, errors))
    places = dict(zip(sides, starts, strict=True))

    def placed(score: Score) -> Score:
        before = np.zeros((len(score.effect), places[id(score.sides)]))
        return Score(
            score.sample_index, score.residual, np.concatenate([before, score.effect], axis=1)
        )

    return list(sides.values()), [joined(map(placed, error)) for error in errors]


def stacked(blocks: Sequence[Floats], size: int) -> Floats:
    """Join some blocks of contrasts in the leading features, as contrasts in the first `size`."""
    result, start = np.zeros((sum(map(len, blocks)), size)), 0
    for contrasts in blocks:
        result[start : start + len(contrasts), : contrasts.shape[1]] = contrasts
        start += len(contrasts)
    return result
