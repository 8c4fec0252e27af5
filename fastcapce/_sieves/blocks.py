"""The blocks of a conditional sieve: Hermite products, and products of B-splines."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import gamma

from fastcapce._features import monomials as mono
from fastcapce._features.families import LINEAR, QUADRATIC, Splines
from fastcapce._features.monomials import Monomial
from fastcapce._features.products import ONE, spline_features, tensor
from fastcapce._first_stage.covariate_functions import QUIET_DEGREES, CovariateFunctions
from fastcapce._first_stage.resolution import finest_of
from fastcapce._rows.columns import TREATMENT
from fastcapce._sample.profile import HALF_PERCENTS
from fastcapce._sieves import hermite
from fastcapce._sieves.block import Axis, Block, spline_shape
from fastcapce._sieves.sharp_shapes import sharp_shapes

_HIGHEST_DEGREE = 8  # An instrument rarely shows more shapes than this, and splines take the rest.
# Before tuning, a scaled Taylor term's size falls as this power of its degree's factorial: a mild
# decay, so that the data can show a steeper one.
_FACTORIAL_DECAY = 0.25
# By default x gets splines only if the instrument can show more shapes than a polynomial this high.
_WORTH_SPLINES = 4
_TRIM = 0.01  # The knots of x stop short of its tails, where the instrument seldom reaches.
_X_SPANS = 24
# To keep the sieve small: past so many continuous covariates their splines are coarse, and past so
# many they are not multiplied by x.
_MOST_FINE, _COARSE_SPANS, _MOST_TIMES_X = 6, 4, 3


class BlockBuilder:
    """Makes the blocks of one sample's sieve."""

    def __init__(self, functions: CovariateFunctions, degrees: dict[int, int] | None) -> None:
        self.functions, self.sample = functions, functions.sample
        sample = self.sample
        self.place = {j: i for i, j in enumerate(sample.arguments)}
        self.families = mono.polynomials(sample.columns, sample.arguments, hermite=True)
        for j, family in self.families.items():
            # The effect is a derivative in x, so for it to go on linearly, Φ must be quadratic.
            column, tail = sample.columns[j], QUADRATIC if j == TREATMENT else LINEAR
            self.families[j] = replace(family, low=column.low, high=column.high, tail=tail)
        self.default = degrees is None
        asked = {j: degrees[j] if degrees else _HIGHEST_DEGREE for j in (TREATMENT, *sample.ranked)}
        self.degrees = hermite.capped(asked, sample)
        instrument = sample.lone_instrument
        if self.default and instrument is not None and instrument.levels is not None:
            shapes = len(instrument.levels) - 1  # So many can be shown, and one is the constant.
            self.degrees[TREATMENT] = min(self.degrees[TREATMENT], max(shapes - 1, LINEAR))
        self.terms = (
            self._default_terms() if self.default else hermite.main_effects_and_pairs(self.degrees)
        )

    def _default_terms(self) -> list[Monomial]:
        """List Hermite products, with two covariates only where the instruments have both too."""
        grown = [product.columns for product in self.functions.resolution.effect_pairs]
        quiet = self.functions.quiet.effect
        terms = hermite.graded({j: top for j, top in self.degrees.items() if j not in quiet})
        terms += [
            mono.with_treatment(order - 1, ((j, power),))
            for order, top in QUIET_DEGREES.items()
            for power in range(1, top + 1)
            for j in self.sample.ranked
            if j in quiet and order - 1 <= self.degrees[TREATMENT]
        ]
        kept = [
            term
            for term in terms
            if len(rest := mono.split(term)[1]) < 2 or tuple(dict(rest)) in grown
        ]
        pairs = [*self.functions.linear_pairs, *(pair for pair in grown if TREATMENT not in pair)]
        products = self.sample.simplest_first(((j, 1), (k, 1)) for j, k in pairs)
        return list(dict.fromkeys([*kept, *products]))

    def trend_terms(self, degree: int = LINEAR) -> list[Monomial]:
        """Return the terms of up to some total degree, and plain products of two variables."""
        return [
            term
            for term in self.terms
            if mono.degree_of(term) <= degree or mono.degree_of(term) == len(term) == 2
        ]

    def polynomials(self, terms: Sequence[Monomial]) -> Block:
        """Return Hermite products, whose independent directions are the terms of a Taylor series.

        Hermite products keep the sums well conditioned. Monomials, unlike them, are small in the
        bulk of the data and large in its tails, as a smooth function's departures are.
        """
        degrees = np.zeros((len(terms), len(self.place)), np.int64)
        for row, term in enumerate(terms):
            for j, power in term:
                degrees[row, self.place[j]] = power
        top = int(degrees.max())
        factorials, conversion = gamma(np.arange(top + 1) + 1), hermite.power_expansions(top)
        root = np.tile(gamma(degrees.sum(axis=1) + 1) ** -_FACTORIAL_DECAY, (len(terms), 1))
        for j, own in zip(self.place, degrees.T, strict=True):
            # In a heavy tail a high power is far larger than under a normal law, so gets less room.
            family = self.families[j]
            values = (
                self.sample.profiles[j].quantiles(HALF_PERCENTS) - family.center
            ) / family.scale
            squares = np.maximum((hermevander(values, top) ** 2).mean(axis=0), factorials)
            squares[:QUADRATIC] = 1.0
            root *= (conversion / np.sqrt(squares))[own[:, None], own]
        return Block(
            [mono.antiderivative(term, self.families) for term in terms],
            [mono.name_of(term, self.sample.columns, hermite=True) for term in terms],
            root,
            degrees.astype(np.float64),
            np.zeros(degrees.shape),
            np.zeros((len(terms), 0)),
            [],
        )

    def splines(self) -> list[Block]:
        """Return splines of each variable, and products of two where the variables are few."""
        functions, quiet = self.functions, self.functions.quiet.effect
        covariates = [
            j
            for j in self.sample.ranked
            if j in functions.continuous and self.degrees[j] and j not in quiet
        ]
        least_degree = _WORTH_SPLINES if self.default else 0
        bends = (
            self.sample.profiles[TREATMENT].continuous and self.degrees[TREATMENT] > least_degree
        )
        asked, blocks = functions.resolution, []
        if bends:
            spans = max(_X_SPANS, asked.of_effect(TREATMENT))
            blocks.append(self._sharpened(self._treatment(spans)))
        spans = functions.spans if len(covariates) <= _MOST_FINE else _COARSE_SPANS
        for j in self.sample.ranked:
            if j in covariates or (self.degrees[j] and asked.of_effect(j)):
                blocks.append(self._sharpened(self._covariate(j, max(spans, asked.of_effect(j)))))
        for j in covariates:
            if self.degrees[TREATMENT] and len(covariates) <= _MOST_TIMES_X:
                blocks.append(self._product(self._covariate(j, spans), power=LINEAR))
        for (j, k), (first, second) in finest_of(asked.effect_pairs):
            if self.degrees[k] and (bends if j == TREATMENT else self.degrees[j]):
                own = self._treatment(first) if j == TREATMENT else self._covariate(j, first)
                blocks.append(self._product(own, self._covariate(k, second)))
        return blocks

    def _sharpened(self, splines: Splines) -> Block:
        """Return the block of one column's splines, with its sharp shapes."""
        shapes = sharp_shapes(splines, self.sample.columns[splines.column].scale)
        return self._product(splines)._replace(sharp=shapes, sharpened=[splines] * shapes.shape[1])

    def _treatment(self, spans: int) -> Splines:
        profile = self.sample.profiles[TREATMENT]
        degree = QUADRATIC if self.default else self.degrees[TREATMENT]
        knots = profile.bulk_knots(spans, _TRIM * min(_X_SPANS / spans, 1))
        return Splines(TREATMENT, knots, degree + 1, summed=True)

    def _covariate(self, column: int, spans: int) -> Splines:
        own = self.functions.splines(column, spans)
        return own if self.default or not own.degree else replace(own, degree=self.degrees[column])

    def _product(self, *factors: Splines, power: int = 0) -> Block:
        """Return He_power(x) times one or two splines' products, less their constant modes."""
        of_x = mono.with_treatment(power)
        integrated = any(family.summed for family in factors)
        features = [ONE if integrated else mono.antiderivative(of_x, self.families)]
        axes = []
        for family in factors:
            splines = spline_features(family)
            features, label = tensor(features, splines), self.sample.columns[family.column].name
            axes.append(Axis(label, self.place[family.column], len(splines)))
        prefix = (mono.name_of(of_x, self.sample.columns, hermite=True),) * power
        return spline_shape(prefix, tuple(axes), len(self.place))._replace(features=features)
