"""Functions of single columns, sized and placed by the data, and shared within one fit."""

import itertools
import math
from functools import cached_property

import numpy as np

from fastcapce._bases import monomials as mono
from fastcapce._bases.families import Splines
from fastcapce._bases.features import Feature, members, tensor
from fastcapce._bases.relevance import instrument_budget
from fastcapce._sample.sample import Sample

_PROBABILITIES = np.linspace(0.0, 1.0, 201)
_NESTED_SPANS = (1, 2, 4, 6, 8, 12, 16)


def knots(sample: Sample, column: int, spans: int, trim: float = 0.0) -> tuple[float, ...]:
    """Place up to `spans` + 1 distinct knots, from the `trim` quantile to the 1 − `trim` one.

    They are halfway between equal counts, which leave a long tail with one span, and equal
    widths, which leave spans with no rows. Knots for `spans` include those for its divisors.
    """
    grid = sample.quantiles(column, trim + (1 - 2 * trim) * _PROBABILITIES)
    bulk = np.minimum(np.maximum(grid, grid[2]), grid[-3]) - grid[2]
    measure = _PROBABILITIES + (bulk / bulk[-1] if bulk[-1] > 0 else _PROBABILITIES)
    inner = grid[np.searchsorted(measure, 2 * np.arange(1, spans) / spans - 1e-7)]
    known = sample.columns[column]
    ends = (float(grid[0]), float(grid[-1])) if trim else (known.low, known.high)
    return tuple(sorted({*ends, *inner.tolist()}))


class CovariateFunctions:
    """Nested sets of functions of each covariate, all within the span of its `finest` set.

    Instruments are products with these, and the finest sets are the nuisance basis. Partialling
    out the nuisance therefore centres the instruments.
    """

    def __init__(self, sample: Sample, most_spans: int = 16) -> None:
        self.sample = sample
        self.families = mono.polynomials(sample, sample.covariates, hermite=True)
        continuous = [j for j in sample.covariates if sample.levels(j) is None]
        affordable = min(sample.size / (20 + 20 * len(continuous)), most_spans)
        self.spans = max(s for s in _NESTED_SPANS if s <= max(affordable, 1))
        self.continuous = continuous
        self._splines: dict[tuple[int, int], Splines] = {}

    @cached_property
    def budget(self) -> float:
        """About how many instruments a sieve or a kernel may have."""
        return instrument_budget(self.sample)

    @property
    def pair_count(self) -> int:
        """How many functions of each covariate enter its products with another."""
        products = math.comb(len(self.sample.covariates), 2) * len(self.sample.instruments)
        return math.isqrt(int(self.budget) // products) if products else 0

    def splines(self, column: int, spans: int) -> Splines:
        """Return cubic splines on the most spans, up to `spans`, that nest in the finest."""
        spans = max(s for s in range(1, max(spans, 1) + 1) if self.spans % s == 0)
        if (column, spans) not in self._splines:
            self._splines[column, spans] = Splines(column, knots(self.sample, column, spans), 3)
        return self._splines[column, spans]

    def finest(self, column: int) -> list[Feature]:
        """Return the most flexible non-constant functions: splines, or indicators of values."""
        return self.up_to(column, self.spans + 2 if column in self.continuous else 99)

    def up_to(self, column: int, count: int) -> list[Feature]:
        """Return at most `count` non-constant functions of a covariate."""
        levels = self.sample.levels(column)
        if levels is None and count > 3 and self.spans > 1:
            family = self.splines(column, count - 2)
        elif levels is not None and 3 < len(levels) - 1 <= count:
            edges = (levels[0], *((levels[1:] + levels[:-1]) / 2), levels[-1])
            family = Splines(column, tuple(map(float, edges)), 0)
        else:
            return members(
                self.families[column], range(1, self.sample.cap(column, min(count, 3)) + 1)
            )
        return members(family, range(1, family.size))

    def pairs(self) -> list[Feature]:
        """Return products for each pair of covariates, of `pair_count` functions from each."""
        return [
            product
            for j, k in itertools.combinations(self.sample.covariates, 2)
            for product in tensor(self.up_to(j, self.pair_count), self.up_to(k, self.pair_count))
        ]

    def grouping(self) -> Splines | None:
        """Return the splines by whose spans it pays to sort rows, if there are any."""
        return (
            self.splines(self.continuous[0], self.spans) if 0 < len(self.continuous) <= 2 else None
        )
