"""The instruments in tiers, from those that surely move the treatment to those that seldom do."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastcapce._features.families import Atom, Computed, Polynomials, Splines
from fastcapce._features.products import Feature
from fastcapce._first_stage.instrument_index import OfIndex
from fastcapce._first_stage.stage import FirstStage
from fastcapce._sample.sample import Sample
from fastcapce._types import Floats

_ROUGH = 4  # The degree that stands for any higher one.
# Each tier's highest degrees in z and in w. An instrument goes to the first that holds it.
_TIERS = ((1, 0), (2, 0), (3, 0), (_ROUGH, 0), (1, 1), (1, 2), (1, _ROUGH), (_ROUGH, 1))


def tiers(sample: Sample, stage: FirstStage) -> list[Floats]:
    """Return combinations (m, n_A) that span each tier, given the tiers before it.

    The first is the instruments as given, and the last is everything else.
    """
    size = len(stage.excluded)
    found: list[list[Floats]] = [[] for _ in _TIERS]
    for degrees, places, combination in _graded(sample, stage.excluded):
        in_z, in_w = (min(degree, _ROUGH) for degree in degrees)
        for own, (most_z, most_w) in zip(found, _TIERS, strict=True):
            if in_z <= most_z and in_w <= most_w:
                own.append(row := np.zeros(size))
                row[places] = combination
                break
    return [*(np.array(own) for own in found if own), np.eye(size)]


def _graded(
    sample: Sample, features: Sequence[Feature]
) -> Iterator[tuple[tuple[int, int], list[int], Floats | float]]:
    """Yield each feature with its degrees, and of each run of splines, the two smoothest sums."""
    runs: dict[tuple[object, ...], list[int]] = {}
    for place, feature in enumerate(features):
        factors = [_opened(atom, sample) for atom in feature.atoms]
        yield _degrees(factors, _ROUGH), [place], 1.0
        if sum(isinstance(family, Splines) for _, family, _ in factors) == 1:
            key = tuple((z, f, 0 if isinstance(f, Splines) else i) for z, f, i in factors)
            runs.setdefault(key, []).append(place)
    for places in runs.values():
        factors = [_opened(atom, sample) for atom in features[places[0]].atoms]
        of_z = any(z and isinstance(family, Splines) for z, family, _ in factors)
        # A run lacks its first spline, and one of z its last too, so the sums must vanish there.
        position = np.arange(1, len(places) + 1) / (len(places) + of_z)
        for power in (1, 2):
            yield _degrees(factors, power + of_z), places, position**power * (1 - of_z * position)


def _opened(atom: Atom, sample: Sample) -> tuple[bool, object, int]:
    """Return whether an atom is a function of z, its family and its place in that."""
    family, index = atom
    if isinstance(family, OfIndex):
        [(inner, index)] = family.features.items[index].atoms
        return True, inner, index
    return isinstance(family, Computed) or family.column in sample.instruments, family, index


def _degrees(factors: Sequence[tuple[bool, object, int]], otherwise: int) -> tuple[int, int]:
    in_z, in_w = (
        sum(i if isinstance(f, Polynomials) else otherwise for z, f, i in factors if z == side)
        for side in (True, False)
    )
    return in_z, in_w
