"""The fixed effects of one sample, and what they cost."""

from collections.abc import Collection

import numpy as np

from fastcapce._effects.equations import Direct, Equations
from fastcapce._effects.iterative import Iterative
from fastcapce._effects.within import Solver, Within
from fastcapce._features.families import LINEAR, Polynomials
from fastcapce._features.products import ONE, Feature, Features, members
from fastcapce._passes.levels import Effect, in_turn, n_levels
from fastcapce._passes.reading import Precision, Reader
from fastcapce._rows.grouping import Grouping
from fastcapce._rows.source import PILOT_ROWS, Source
from fastcapce._types import Floats

_MOST_DIRECT = 1_000  # Levels beside the largest effect's. Factoring them takes 0.1 seconds.


class _Weighted:
    """The effects under one set of weights, and the features that they were last taken from."""

    def __init__(self, equations: Equations) -> None:
        self.masses, self.solver = equations.masses, _solver(equations)
        self.within: dict[Feature, Feature] = {}


class Absorber:
    """Takes effects out of features, by their fit on every row of a `source`.

    Pilots, folds and resamples all use that one fit, as they hold too few of a level's rows.

    Attributes
    ----------
    effects : tuple of Effect
        Those that add anything to the others.
    crossed : list of Effect
        Those of them that are not `nested` in clusters.
    df, charged : int
        The degrees of freedom that they take beyond a constant; and that the crossed ones add.
    """

    def __init__(self, source: Source, given: Collection[Effect], nested: Collection[int]) -> None:
        equations = Equations.summed(source, in_turn(*given), None).needed()
        self.source, self.effects = source, equations.effects
        self._weighted: dict[int, tuple[Precision | None, _Weighted]] = {}
        self._lines: dict[tuple[int, float], Polynomials] = {}
        self._weighted[id(None)] = None, (plain := _Weighted(equations))
        self.crossed = [effect for effect in self.effects if effect.column not in nested]
        self.df, self.charged = plain.solver.rank - 1, 0
        if self.crossed:
            free = [effect for effect in self.effects if effect.column in nested]
            self.charged = plain.solver.rank - (_solver(equations.of(free)).rank if free else 1)

    def within(
        self, features: Features, precision: Precision | None, grouping: Grouping | None
    ) -> Features:
        """Return the features less their effects, under the weights times a `precision`."""
        weighted = self._under(precision)
        plain = [self._plain(feature) for feature in features]
        varying = tuple(dict.fromkeys(Feature(atoms) for atoms, _ in plain if atoms))
        if not all(feature in weighted.within for feature in varying):
            weighted.within = {}  # Free the old table before the new one is made.
            read = Reader(grouping, precision)
            family = Within.fitted(
                Features(varying), self.effects, weighted.solver, self.source, read, weighted.masses
            )
            weighted.within = dict(zip(varying, members(family, range(family.size)), strict=True))
        found = (weighted.within.get(Feature(atoms), ONE).atoms for atoms, _ in plain)
        return Features(tuple(map(Feature, found, (feature.scale for feature in plain))))

    def share(self, df: int, n_rows: int) -> int:
        """Return how much of some degrees of freedom falls on all the rows, or on a pilot's."""
        return df if self.source.count <= PILOT_ROWS else df * n_rows // self.source.count

    def masses(self, effect: Effect, precision: Precision | None) -> Floats:
        """Return the weight of each of an effect's levels."""
        return self._under(precision).masses[effect.levels]

    def leverages(self, data: Floats, weights: Floats, precision: Precision | None) -> Floats:
        """Return what the effects add to some rows' leverages: exact for one, or if balanced."""
        weights = weights if precision is None else weights * precision(data)
        left, overall = np.ones(len(weights)), 0.0
        for effect in self.effects:
            masses = self.masses(effect, precision)
            left *= 1 - weights / masses[data[effect.column].astype(np.int64)]
            overall = 1 / masses.sum()
        return np.asarray(np.maximum(1 - left - weights * overall, 0.0))

    def _plain(self, feature: Feature) -> Feature:
        """Spell all the multiples of one centred column alike, so that it is absorbed once."""
        match feature.atoms:
            case [(Polynomials(column, center, scale, tail=tail) as family, index)] if (
                index == LINEAR <= tail
            ):
                first = self._lines.setdefault((column, center), family)
                return Feature(((first, LINEAR),), feature.scale * first.scale / scale)
        return feature

    def _under(self, precision: Precision | None) -> _Weighted:
        if id(precision) not in self._weighted:  # Keep the plain weights, and the latest others.
            self._weighted = {id(None): self._weighted[id(None)]}
            equations = Equations.summed(self.source, self.effects, precision)
            self._weighted[id(precision)] = precision, _Weighted(equations)
        _, weighted = self._weighted[id(precision)]
        return weighted


def _solver(equations: Equations) -> Solver:
    beside = n_levels(equations.effects[1:])
    return Direct(equations) if equations.whole and beside <= _MOST_DIRECT else Iterative(equations)
