"""Functions of each covariate, sized and placed by the data, as finely as a fit asks."""

import copy
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

from fastcapce._data.frame import ModelFrame
from fastcapce._features import monomials as mono
from fastcapce._features.basis import FirstStage
from fastcapce._features.columns import TREATMENT
from fastcapce._features.families import CUBIC, LINEAR, QUADRATIC, STEP, Splines
from fastcapce._features.features import ONE, Feature, members, tensor
from fastcapce._moments.shared_sums import Kept
from fastcapce._selection.control_products import ControlProducts
from fastcapce._selection.instrument_budget import Budget, Index, instrument_budget
from fastcapce._selection.plan import Rules

_NESTED_SPANS = (1, 2, 4, 6, 8, 12, 16)  # Counts with many divisors, so that coarser sets nest.
_ROWS_PER_SPAN = 20  # So many to place a span, and so many more for each covariate with splines.
_MOST_PAIRED = 4  # Covariates. Their six products cost little, so need not prove themselves first.
# An inactive covariate keeps a few powers, so that intervals allow for a faint effect: up to this
# degree, beside each degree of z in the instruments, and of x in the outcome.
INACTIVE_DEGREES = {LINEAR: CUBIC, QUADRATIC: LINEAR}
_INACTIVE_SPANS = 2  # Of the nuisance in a covariate that has shown nothing beyond a cubic.
ROWS_PER_FUNCTION = 40  # So many show how the effect varies with one function of a covariate.
_FEATURES_PER_SHAPE = 3
MOST_SPANS = 128  # Knots lie on a grid of 200 quantiles.


class Refinement(NamedTuple):
    """Splines on so many `spans` of each of some `columns`, which rise, multiplied together.

    The treatment stands for the instruments too, as they alone can show its shape.
    """

    columns: tuple[int, ...]
    spans: tuple[int, ...]

    @classmethod
    def doubled(cls, column: int, spans: int) -> "Refinement":
        """Return splines of one column, on a power of two that is at least twice some `spans`."""
        return cls((column,), (min(2 ** (2 * spans - 1).bit_length(), MOST_SPANS),))

    def within(self, other: "Refinement") -> bool:
        """Tell whether another product is of the same columns, and as fine in each."""
        return self.columns == other.columns and all(map(operator.le, self.spans, other.spans))


def finest_of(products: Iterable[Refinement]) -> tuple[Refinement, ...]:
    """Drop each product that is within another.

    One pair may keep several, each fine in one column. A sharp edge needs just that, and one that
    was fine in both would be many times larger.
    """
    every = sorted(set(products))
    return tuple(p for p in every if not any(p.within(q) for q in every if q != p))


class Resolution(NamedTuple):
    """What the residuals have asked for, beyond the defaults: in m(w), and in the effect."""

    nuisance: tuple[Refinement, ...] = ()
    effect: tuple[Refinement, ...] = ()
    strata: bool = False  # The products of the covariates with indicators among the controls.

    @classmethod
    def for_given_form(cls, frame: ModelFrame) -> "Resolution":
        """Start a form that the user gave, which holds the products of two covariates outright."""
        pairs = frame.covariate_pairs
        return cls(effect=tuple(Refinement(pair, (1, 1)) for pair in pairs if len(pairs) == 1))

    @property
    def products(self) -> tuple[Refinement, ...]:
        """All that was asked for."""
        return self.nuisance + self.effect

    @property
    def effect_pairs(self) -> list[Refinement]:
        """The products of two variables in the effect."""
        return [product for product in self.effect if len(product.columns) > 1]

    def finest(self, column: int) -> int:
        """Return the most spans that anything asks of a column."""
        asked = (dict(zip(*product, strict=True)).get(column, 0) for product in self.products)
        return max(asked, default=0)

    def of_effect(self, column: int) -> int:
        """Return the spans that the effect needs in one column alone."""
        return max(
            (max(spans) for columns, spans in self.effect if columns == (column,)), default=0
        )

    def names_beyond(self, start: "Resolution", frame: ModelFrame) -> tuple[str, ...]:
        """Name what has been asked for since the `start`, such as m(age, income) or effect(age)."""
        kinds = ("m", self.nuisance, start.nuisance), ("effect", self.effect, start.effect)
        names = (
            f"{label}({frame.listed(product.columns)})"
            for label, asked, before in kinds
            for product in asked
            if product not in before
        )
        return (*dict.fromkeys(names), *["m(controls, covariates)"] * self.strata)


class InactiveCovariates(NamedTuple):
    """The covariates that have shown no need of splines in each part of a model."""

    nuisance: frozenset[int] = frozenset()
    instruments: frozenset[int] = frozenset()  # These include the nuisance's.
    effect: frozenset[int] = frozenset()  # And these the instruments'.

    def given(self, asked: Resolution) -> "InactiveCovariates":
        """Return those of which nothing has been `asked` since."""
        in_any, in_effect = (
            {j for product in own for j in product.columns}
            for own in (asked.products, asked.effect)
        )
        return InactiveCovariates(
            self.nuisance - in_any, self.instruments - in_effect, self.effect - in_effect
        )


def n_cubics(spans: int) -> int:
    """Return the number of non-constant cubic splines on so many spans."""
    return spans + CUBIC - 1


class CovariateFunctions:
    """Nested sets of functions of each covariate, all within the span of its finest set.

    Instruments are products with these, and the finest sets are the nuisance basis. Partialling
    out the nuisance therefore centres the instruments. Each covariate has so many `spans`, unless
    the `resolution` asks for more or it is `inactive`.
    """

    def __init__(
        self,
        frame: ModelFrame,
        rules: Rules,
        resolution: Resolution,
        most_spans: int = max(_NESTED_SPANS),
    ) -> None:
        self.frame, self.rules, self.resolution = frame, rules, resolution
        self.families = frame.polynomials(frame.roles.covariates, hermite=True)
        self.continuous = [j for j in frame.roles.covariates if frame.profiles[j].continuous]
        affordable = frame.size / (_ROWS_PER_SPAN * (1 + len(self.continuous)))
        self.spans = max(s for s in _NESTED_SPANS if s <= max(min(affordable, most_spans), 1))
        self.inactive = InactiveCovariates()
        crossed = rules.control_products and frame.roles.covariates and frame.roles.controls
        self.control_products = ControlProducts(frame) if crossed else None
        self._splines: dict[tuple[int, int], Splines] = {}

    def at(
        self, resolution: Resolution, inactive: InactiveCovariates | None = None
    ) -> "CovariateFunctions":
        """Return the same sample's functions at another resolution."""
        other = copy.copy(self)
        other.resolution, other.inactive = resolution, (inactive or self.inactive).given(resolution)
        return other

    def once(self, build: Callable[[], Kept], name: str) -> Kept:
        """Return what `build` makes of these functions, which any outcome's fit may share."""
        asked = self.frame.size, self.spans, self.resolution, self.inactive
        return self.frame.design.once(build, name, asked)

    @cached_property
    def budget(self) -> Budget:
        """About how many instruments a sieve or a kernel may have."""
        return instrument_budget(self.frame, self.rules)

    @cached_property
    def index(self) -> Index:
        """What the instruments move the treatment by."""
        return Index(self.frame)

    @cached_property
    def linear_pairs(self) -> list[tuple[int, int]]:
        """The pairs of covariates whose product is in the effect from the start."""
        if self.frame.n_covariates > _MOST_PAIRED:
            return []
        pairs = list(filter(self.frame.indicators.isdisjoint, self.frame.covariate_pairs))
        return pairs if pairs and len(pairs) * _MOST_PAIRED <= self.budget.in_all else []

    @cached_property
    def shapes_by_level(self) -> int:
        """How many powers of x, from the zeroth, each level of the categories has of its own."""
        frame, count = self.frame, max(len(self.frame.indicators), 1)
        # Each is a term and an instrument, and growth is left its share.
        affordable = min(frame.room_to_grow / _FEATURES_PER_SHAPE, frame.size / ROWS_PER_FUNCTION)
        return max(min(int(affordable / count), CUBIC), 1)

    @property
    def n_products(self) -> int:
        """About how many instruments the products in the effect take, or fewer."""
        profiles = self.frame.profiles
        pairs = (zip(*product, strict=True) for product in finest_of(self.resolution.effect_pairs))
        return sum(math.prod(profiles[j].cap(spans) for j, spans in pair) for pair in pairs)

    def finest(self, column: int) -> int:
        """Return the spans of a covariate's finest set. Growth comes in powers of two."""
        if column in self.inactive.nuisance:
            return _INACTIVE_SPANS
        asked = self.resolution.finest(column)
        return max(asked, 2 ** math.ceil(math.log2(self.spans))) if asked > 1 else self.spans

    def splines(self, column: int, spans: int) -> Splines:
        """Return cubic splines on up to `spans` that nest in the finest; for few values, steps."""
        profile, finest = self.frame.profiles[column], self.finest(column)
        spans = max(s for s in range(1, max(spans, 1) + 1) if finest % s == 0)
        key = column, spans * profile.continuous
        if key not in self._splines:
            degree = CUBIC if profile.continuous else STEP
            self._splines[key] = Splines(column, profile.cells(spans), degree)
        return self._splines[key]

    def up_to(self, column: int, count: int) -> list[Feature]:
        """Return at most `count` non-constant functions of a covariate."""
        profile = self.frame.profiles[column]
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
        finest = [feature for j in self.frame.roles.covariates for feature in self._finest(j)]
        grown = [
            self.products(*product)
            for product in finest_of(self.resolution.products)
            if len(product.columns) > 1 and TREATMENT not in product.columns
        ]
        others = [*others, *itertools.chain(*grown)]
        controls = self.frame.control_features(centered=False)
        crossed = []
        if self.control_products is not None:
            crossed = self.control_products.features(of_indicators=self.resolution.strata)
        nuisance = [ONE, *controls, *crossed, *finest, *dict.fromkeys(others)]
        return FirstStage(nuisance, main + products, len(main), n_control_products=len(crossed))

    def _finest(self, column: int) -> list[Feature]:
        """Return the most flexible non-constant functions: splines, or indicators of values."""
        levels = self.frame.profiles[column].levels
        return self.up_to(column, n_cubics(self.finest(column)) if levels is None else len(levels))
