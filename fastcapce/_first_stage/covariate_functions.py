"""Functions of each covariate, sized and placed by the data, and shared within one fit."""

import itertools
import math
from functools import cached_property

from fastcapce._features import monomials as mono
from fastcapce._features.families import CUBIC, STEP, Splines
from fastcapce._features.products import ONE, Feature, members, tensor
from fastcapce._first_stage.instrument_budget import Budget, instrument_budget
from fastcapce._first_stage.stage import FirstStage, controls
from fastcapce._sample.sample import Sample

_NESTED_SPANS = (1, 2, 4, 6, 8, 12, 16)  # Counts with many divisors, so that coarser sets nest.
# Rows for each span: so many to place it, and so many more for each covariate that has splines.
_ROWS_PER_SPAN, _ROWS_PER_SPLINE = 20, 20
# Sorting by one covariate leaves the others' splines dense, so with more it does not pay.
_MOST_GROUPED = 2


def n_cubics(spans: int) -> int:
    """Return the number of non-constant cubic splines on so many spans."""
    return spans + CUBIC - 1


def spans_for(count: int) -> int:
    """Return the number of spans that gives `count` non-constant cubic splines."""
    return count - n_cubics(0)


class CovariateFunctions:
    """Nested sets of functions of each covariate, all within the span of its finest set.

    Instruments are products with these, and the finest sets are the nuisance basis. Partialling
    out the nuisance therefore centres the instruments.
    """

    def __init__(self, sample: Sample, most_spans: int = max(_NESTED_SPANS)) -> None:
        self.sample = sample
        self.families = mono.polynomials(sample.columns, sample.covariates, hermite=True)
        self.continuous = [j for j in sample.covariates if sample.profiles[j].continuous]
        affordable = sample.size / (_ROWS_PER_SPAN + _ROWS_PER_SPLINE * len(self.continuous))
        self.spans = max(s for s in _NESTED_SPANS if s <= max(min(affordable, most_spans), 1))
        self._splines: dict[tuple[int, int], Splines] = {}

    @cached_property
    def budget(self) -> Budget:
        """About how many instruments a sieve or a kernel may have."""
        return instrument_budget(self.sample)

    @property
    def pair_count(self) -> int:
        """How many functions of each covariate enter its products with another."""
        products = math.comb(len(self.sample.covariates), 2) * len(self.sample.instruments)
        return math.isqrt(int(self.budget.in_all) // products) if products else 0

    def splines(self, column: int, spans: int) -> Splines:
        """Return cubic splines on the most spans, up to `spans`, that nest in the finest."""
        spans = max(s for s in range(1, max(spans, 1) + 1) if self.spans % s == 0)
        if (column, spans) not in self._splines:
            knots = self.sample.profiles[column].knots(spans)
            self._splines[column, spans] = Splines(column, knots, CUBIC)
        return self._splines[column, spans]

    def up_to(self, column: int, count: int) -> list[Feature]:
        """Return at most `count` non-constant functions of a covariate."""
        profile = self.sample.profiles[column]
        levels = profile.levels
        if levels is None and count > CUBIC and self.spans > 1:
            family = self.splines(column, spans_for(count))
        elif levels is not None and CUBIC < len(levels) - 1 <= count:
            edges = (levels.min(), *((levels[1:] + levels[:-1]) / 2), levels.max())
            family = Splines(column, tuple(map(float, edges)), STEP)
        else:
            return members(self.families[column], range(1, profile.cap(min(count, CUBIC)) + 1))
        return members(family, range(1, family.size))

    def pairs(self) -> list[Feature]:
        """Return products for each pair of covariates, of `pair_count` functions from each."""
        return [
            product
            for j, k in itertools.combinations(self.sample.covariates, 2)
            for product in tensor(self.up_to(j, self.pair_count), self.up_to(k, self.pair_count))
        ]

    def stage(
        self, main: list[Feature], products: list[Feature], others: list[Feature]
    ) -> FirstStage:
        """Complete a first stage. Its nuisance has each covariate's finest set, and `others`."""
        finest = [feature for j in self.sample.covariates for feature in self._finest(j)]
        nuisance = [ONE, *controls(self.sample), *finest, *others]
        grouped = 0 < len(self.continuous) <= _MOST_GROUPED
        grouping = self.splines(min(self.continuous), self.spans) if grouped else None
        return FirstStage(nuisance, main + products, len(main), grouping)

    def _finest(self, column: int) -> list[Feature]:
        """Return the most flexible non-constant functions: splines, or indicators of values."""
        levels = self.sample.profiles[column].levels
        return self.up_to(column, n_cubics(self.spans) if levels is None else len(levels))
