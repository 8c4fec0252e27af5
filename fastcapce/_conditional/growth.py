"""Fitting again, more finely, for as long as the residuals ask."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from fastcapce._checks import MAX_FEATURES
from fastcapce._conditional.choosers import Chooser
from fastcapce._conditional.screening import Patterns, patterns
from fastcapce._conditional.solve import solve_conditional
from fastcapce._features.basis import Basis
from fastcapce._first_stage.covariate_functions import CovariateFunctions
from fastcapce._first_stage.resolution import Product, Resolution, finest_of
from fastcapce._first_stage.stage import FirstStage
from fastcapce._sample.sample import Sample
from fastcapce._systems.layout import room_for_regressors
from fastcapce._systems.solution import Solution

# Growth may add a regressor for so many rows, and so many in all, which keeps a fit to seconds.
_ROWS_PER_REGRESSOR, _MOST_ADDED = 6, 1500
_MOST_FITS = 8  # A guard alone: each goes straight to the finest octave that it can see.


class Plan(NamedTuple):
    """All that the solver needs, at one resolution."""

    stage: FirstStage
    basis: Basis
    chooser: Chooser

    @property
    def n_regressors(self) -> int:
        """The number of features in B and A."""
        return len(self.stage.nuisance) + len(self.stage.excluded)

    @property
    def size(self) -> int:
        """The number of those and the terms."""
        return self.n_regressors + len(self.basis.features)


def solve_growing(
    functions: CovariateFunctions,
    plan_for: Callable[[CovariateFunctions], Plan],
    *,
    weighted: bool,
    textbook: bool,
) -> Solution:
    """Solve, and refine the nuisance; and under a tuned prior, the instruments and terms too."""
    sample, start, plan = functions.sample, functions.resolution, plan_for(functions)
    room = _room(sample, plan)
    for _ in range(_MOST_FITS):
        solution = solve_conditional(sample, *plan, weighted=weighted, textbook=textbook)
        fitted, found = functions.resolution, patterns(solution, functions, plan.chooser.adapts)
        for finer in map(functions.at, _finer(fitted, found, solution)):
            larger = plan_for(finer)
            grown = larger.size > plan.size or finer.quiet != functions.quiet
            if grown and larger.size <= MAX_FEATURES and larger.n_regressors <= room:
                functions, plan = finer, larger
                break
        else:
            break
    refined = {"refined": names} if (names := fitted.names_beyond(start, sample)) else {}
    unadjusted = tuple(dict.fromkeys(map(sample.listed, found.confounding)))
    return replace(solution, settings=solution.settings | refined, unadjusted=unadjusted)


def _room(sample: Sample, plan: Plan) -> float:
    added = min(sample.size / _ROWS_PER_REGRESSOR, _MOST_ADDED)
    return min(plan.n_regressors + added, room_for_regressors(sample))


def _finer(now: Resolution, found: Patterns, solution: Solution) -> Iterator[Resolution]:
    """Yield ways to grow, best first. A gap in m(w) would pass for a shape of the effect."""
    rules = solution.system.layout.sample.rules
    for asked in _requests(now.nuisance, found.nuisance if rules.nuisance_growth else []):
        yield now._replace(nuisance=asked)
    effect = [*found.effect, *(solution.finer if rules.knots_at_breaks else ())]
    for asked in _requests(now.effect, effect if rules.effect_growth else []):
        yield now._replace(effect=asked)


def _requests(now: tuple[Product, ...], found: list[Product]) -> Iterator[tuple[Product, ...]]:
    """Yield all that was found; and in case that is too much, ever less of the finest."""
    new = [product for product in set(found) if not any(map(product.within, now))]
    new.sort(key=lambda product: (math.prod(product.spans), product))
    while new:
        yield finest_of([*now, *new])
        new = new[: len(new) * 3 // 4]
