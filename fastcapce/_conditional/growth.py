"""Fitting again, more finely, for as long as the residuals ask."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from fastcapce._conditional.choosers import Chooser
from fastcapce._conditional.screening import Pattern, patterns
from fastcapce._conditional.solve import solve_conditional
from fastcapce._features.basis import Basis
from fastcapce._first_stage.covariate_functions import CovariateFunctions
from fastcapce._first_stage.resolution import Resolution, Spans, joined
from fastcapce._first_stage.stage import FirstStage
from fastcapce._passes.patterns import PREDICTION, PRODUCT, RESIDUAL
from fastcapce._rows.columns import TREATMENT
from fastcapce._systems.solution import Solution

# Growth may add a feature for so many rows, and so many in all, which keeps a fit to seconds.
_ROWS_PER_FEATURE, _MOST_ADDED = 8, 1500
_MOST_ROUNDS = 8  # A guard alone: each round goes straight to the finest octave that it sees.


class Plan(NamedTuple):
    """All that the solver needs, at one resolution."""

    stage: FirstStage
    basis: Basis
    chooser: Chooser

    @property
    def n_regressors(self) -> int:
        """The number of features in B and A."""
        return len(self.stage.nuisance) + len(self.stage.excluded)


def solve_growing(
    functions: CovariateFunctions,
    plan_for: Callable[[CovariateFunctions], Plan],
    *,
    weighted: bool,
    textbook: bool = False,
) -> Solution:
    """Solve, and refine the nuisance; and under a tuned prior, the instruments and terms too."""
    sample, plan = functions.sample, plan_for(functions)
    room = plan.n_regressors + min(sample.size / _ROWS_PER_FEATURE, _MOST_ADDED)
    for _ in range(_MOST_ROUNDS):
        solution = solve_conditional(sample, *plan, weighted=weighted, textbook=textbook)
        found = patterns(solution, functions, in_x=plan.chooser.adapts)
        for resolution in _finer(functions.resolution, found, effect=plan.chooser.adapts):
            finer = functions.at(resolution)
            if plan.n_regressors < (larger := plan_for(finer)).n_regressors <= room:
                functions, plan = finer, larger
                break
        else:
            break
    return solution


def _finer(now: Resolution, found: list[Pattern], *, effect: bool) -> Iterable[Resolution]:
    """Yield ways to grow, best first. A gap in m(w) would pass for a shape of the effect."""
    of_w = [p for p in found if TREATMENT not in p.columns]
    in_m = [p for p in of_w if p.score in (RESIDUAL, PREDICTION)]
    in_effect = [p for p in of_w if p.score == PRODUCT and len(p.columns) <= 2]
    # The index's first cosine is the prediction over again.
    in_effect += [
        p for p in found if TREATMENT in p.columns and p.score == RESIDUAL and p.spans[0] > 1
    ]
    for asked in _requests(now.nuisance, in_m):
        yield now._replace(nuisance=asked)
    for asked in _requests(now.effect, in_effect if effect else []):
        yield now._replace(effect=asked)


def _requests(now: Spans, found: list[Pattern]) -> Iterable[Spans]:
    """Yield all that was found; and in case that is too much, ever less of the finest."""
    found = sorted(found, key=lambda pattern: math.prod(pattern.spans))
    last = now
    while found:
        asked = now
        for _, columns, spans in found:
            asked = joined(asked, {columns: spans})
        if asked not in (now, last):
            yield (last := asked)
        found = found[: len(found) * 3 // 4]
