"""Functions of each covariate, sized and placed by the data, and shared within one fit."""

import copy
import itertools
import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple

from fastcapce._features import monomials as mono
from fastcapce._features.families import CUBIC, LINEAR, QUADRATIC, STEP, Splines
from fastcapce._features.products import ONE, Feature, members, tensor
from fastcapce._first_stage.instrument_budget import Budget, instrument_budget
from fastcapce._first_stage.instrument_index import Index
from fastcapce._first_stage.resolution import Resolution, finest_of
from fastcapce._first_stage.stage import FirstStage, controls
from fastcapce._rows.columns import TREATMENT
from fastcapce._sample.sample import Sample

_NESTED_SPANS = (1, 2, 4, 6, 8, 12, 16)  # Counts with many divisors, so that coarser sets nest.
# Rows for each span: so many to place it, and so many more for each covariate that has splines.
_ROWS_PER_SPAN, _ROWS_PER_SPLINE = 20, 20
_FEW_COVARIATES = 4  # Their six products cost next to nothing, so need not prove themselves first.
# A quiet covariate keeps a few powers, so that intervals allow for a faint effect: up to this
# degree, beside each degree of z in the instruments, and of x in the outcome.
QUIET_DEGREES = {LINEAR: CUBIC, QUADRATIC: LINEAR}
_QUIET_SPANS = 2  # Of the nuisance in a covariate that has shown nothing beyond a cubic.


class Quiet(NamedTuple):
    """The covariates that have shown no need of splines in each part of a model."""

    nuisance: frozenset[int] = frozenset()
    instruments: frozenset[int] = frozenset()  # These include the nuisance's.
    effect: frozenset[int] = frozenset()  # And these the instruments'.

    def given(self, asked: Resolution) -> "Quiet":
        """Return those of which nothing has been `asked` since."""
        in_any, in_effect = (
            {j for product in own for j in product.columns}
            for own in (asked.products, asked.effect)
        )
        return Quiet(self.nuisance - in_any, self.instruments - in_effect, self.effect - in_effect)


def n_cubics(spans: int) -> int:
    """Return the number of non-constant cubic splines on so many spans."""
    return spans + CUBIC - 1


class CovariateFunctions:
    """Nested sets of functions of each covariate, all within the span of its finest set.

    Instruments are products with these, and the finest sets are the nuisance basis. Partialling
    out the nuisance therefore centres the instruments. Each covariate has so many `spans`, unless
    the `resolution` asks for more or it is `quiet`.
    """

    def __init__(
        self, sample: Sample, resolution: Resolution, most_spans: int = max(_NESTED_SPANS)
    ) -> None:
        self.sample, self.resolution = sample, resolution
        self.families = mono.polynomials(sample.columns, sample.covariates, hermite=True)
        self.continuous = [j for j in sample.covariates if sample.profiles[j].continuous]
        affordable = sample.size / (_ROWS_PER_SPAN + _ROWS_PER_SPLINE * len(self.continuous))
        self.spans = max(s for s in _NESTED_SPANS if s <= max(min(affordable, most_spans), 1))
        self.quiet = Quiet()
        self._splines: dict[tuple[int, int], Splines] = {}

    def at(self, resolution: Resolution, quiet: Quiet | None = None) -> "CovariateFunctions":
        """Return the same sample's functions at another resolution."""
        other = copy.copy(self)
        other.resolution, other.quiet = resolution, (quiet or self.quiet).given(resolution)
        return other

    @cached_property
    def budget(self) -> Budget:
        """About how many instruments a sieve or a kernel may have."""
        return instrument_budget(self.sample)

    @cached_property
    def index(self) -> Index:
        """What the instruments move the treatment by."""
        return Index(self.sample)

    @cached_property
    def linear_pairs(self) -> list[tuple[int, int]]:
        """The pairs of covariates whose product is in the effect from the start."""
        pairs = self.sample.covariate_pairs
        few = len(self.sample.covariates) <= _FEW_COVARIATES
        return pairs if few and len(pairs) * _FEW_COVARIATES <= self.budget.in_all else []

    def finest(self, column: int) -> int:
        """Return the spans of a covariate's finest set. Growth comes in powers of two."""
        if column in self.quiet.nuisance:
            return _QUIET_SPANS
        asked = self.resolution.finest(column)
        return max(asked, 2 ** math.ceil(math.log2(self.spans))) if asked > 1 else self.spans

    def splines(self, column: int, spans: int) -> Splines:
        """Return cubic splines on up to `spans` that nest in the finest; for few values, steps."""
        profile, finest = self.sample.profiles[column], self.finest(column)
        spans = max(s for s in range(1, max(spans, 1) + 1) if finest % s == 0)
        key = column, spans * profile.continuous
        if key not in self._splines:
            degree = CUBIC if profile.continuous else STEP
            self._splines[key] = Splines(column, profile.cells(spans), degree)
        return self._splines[key]

    def up_to(self, column: int, count: int) -> list[Feature]:
        """Return at most `count` non-constant functions of a covariate."""
        profile = self.sample.profiles[column]
        levels = profile.levels
        if CUBIC < (count if levels is None else len(levels) - 1) <= count and (
            levels is not None or self.finest(column) > 1
        ):
            family = self.splines(column, count - n_cubics(0))
            return members(family, range(1, family.size))
        return members(self.families[column], range(1, profile.cap(min(count, CUBIC)) + 1))

    def products(self, columns: Sequence[int], spans: Sequence[int]) -> list[Feature]:
        """Return every product of some covariates' functions, each on so many spans."""
        return reduce(tensor, map(self.up_to, columns, map(n_cubics, spans)))

    def linear_products(self, pairs: Sequence[tuple[int, int]]) -> list[Feature]:
        """Return the plain product of each pair of covariates."""
        return [mono.level(((j, LINEAR), (k, LINEAR)), self.families) for j, k in pairs]

    def stage(
        self, main: list[Feature], products: list[Feature], others: list[Feature]
    ) -> FirstStage:
        """Complete a first stage. Its nuisance has each covariate's finest set, and `others`."""
        finest = [feature for j in self.sample.covariates for feature in self._finest(j)]
        grown = [
            self.products(*product)
            for product in finest_of(self.resolution.products)
            if len(product.columns) > 1 and TREATMENT not in product.columns
        ]
        others = [*others, *itertools.chain(*grown)]
        nuisance = [ONE, *controls(self.sample, centered=False), *finest, *dict.fromkeys(others)]
        return FirstStage(nuisance, main + products, len(main))

    def _finest(self, column: int) -> list[Feature]:
        """Return the most flexible non-constant functions: splines, or indicators of values."""
        levels = self.sample.profiles[column].levels
        return self.up_to(column, n_cubics(self.finest(column)) if levels is None else len(levels))
