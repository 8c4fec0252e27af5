"""The blocks of a conditional sieve: Hermite products, and products of B-splines."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from numpy.polynomial.legendre import legvander
from scipy.special import gamma

from fastcapce._data.profile import HALF_PERCENTS
from fastcapce._features import monomials as mono
from fastcapce._features.basis import Basis
from fastcapce._features.columns import TREATMENT
from fastcapce._features.families import LINEAR, QUADRATIC, Splines, frequency_modes
from fastcapce._features.features import ONE, Feature, Features, spline_features, tensor
from fastcapce._features.monomials import Monomial
from fastcapce._selection import hermite
from fastcapce._selection.covariates import INACTIVE_DEGREES, CovariateFunctions, finest_of
from fastcapce._selection.instrument_budget import TAIL
from fastcapce._types import Floats
from fastcapce.kernels._linalg import block_diagonal

_SHAPES_KEPT = 64  # A study refits a few sieves many times, and each has a few blocks.

_HIGHEST_DEGREE = 8  # An instrument rarely shows more shapes than this, and splines take the rest.
# Before tuning, a scaled Taylor term's size falls as this power of its degree's factorial: a mild
# decay, so that the data can show a steeper one.
_FACTORIAL_DECAY = 0.25
# By default x gets splines only if the instrument can show more shapes than a polynomial this high.
_WORTH_SPLINES = 4
_X_SPANS = 24
# Up to so many covariates, x multiplies their splines, and each quadratic term has its own size.
FEW_COVARIATES = 3
# To keep the sieve small: past so many continuous covariates, their splines are coarse.
_MOST_FINE, _COARSE_SPANS = 6, 4


class SieveBlock(NamedTuple):
    """Features, and the directions among them that the prior treats as independent."""

    features: list[Feature]
    names: list[str]
    root: Floats
    degrees: Floats
    frequencies: Floats
    # Steps, spikes and kinks along one column, as coefficients; and the splines of each.
    sharp: Floats
    sharpened: list[Splines]

    def basis(self) -> Basis:
        """Return the features as a basis."""
        curved = (self.degrees + self.frequencies)[:, TREATMENT].any()
        return Basis(Features(tuple(self.features)), tuple(self.names), bool(curved))


def joined_blocks(blocks: Sequence[SieveBlock]) -> SieveBlock:
    """Return several blocks as one."""
    return SieveBlock(
        [feature for block in blocks for feature in block.features],
        [name for block in blocks for name in block.names],
        block_diagonal([block.root for block in blocks]),
        np.concatenate([block.degrees for block in blocks]),
        np.concatenate([block.frequencies for block in blocks]),
        block_diagonal([block.sharp for block in blocks]),
        [splines for block in blocks for splines in block.sharpened],
    )


class SplineFactor(NamedTuple):
    """One factor of a block of splines: its column's name and place, and its number of splines."""

    label: str
    place: int
    size: int


@lru_cache(maxsize=_SHAPES_KEPT)
def spline_shape(
    powers_of_x: tuple[str, ...], axes: tuple[SplineFactor, ...], width: int
) -> SieveBlock:
    """Return all of a block of splines that the data leave alone, which is all but its features."""
    spelled = [[f"B{i}/{size}({label})" for i in range(1, size + 1)] for label, _, size in axes]
    names = ["*".join(powers_of_x + splines) for splines in itertools.product(*spelled)]
    modes = list(itertools.product(*(range(1, axis.size) for axis in axes)))
    degrees, frequencies = np.zeros((2, len(modes), width))
    degrees[:, TREATMENT] = len(powers_of_x)
    frequencies[:, [axis.place for axis in axes]] = modes
    roots = [frequency_modes(axis.size) for axis in axes]
    root = np.asarray(np.kron(*roots)) if len(roots) > 1 else roots[0]
    if len(axes) == 1 and not powers_of_x:
        # Cosines are level at both ends, so a line and a parabola join the first two.
        ramps = legvander(np.linspace(-1, 1, len(root)), QUADRATIC)[:, 1 : len(root)]
        first = slice(ramps.shape[1])
        root = np.column_stack([root, ramps / ramps.std(axis=0)])
        degrees = np.r_[degrees, degrees[first]]
        frequencies = np.r_[frequencies, frequencies[first]]
    return SieveBlock([], names, root, degrees, frequencies, np.zeros((len(names), 0)), [])


class BlockBuilder:
    """Makes the blocks of one sample's sieve."""

    def __init__(self, functions: CovariateFunctions, degrees: dict[int, int] | None) -> None:
        self.functions, self.frame = functions, functions.frame
        frame = self.frame
        self.place = {j: i for i, j in enumerate(frame.roles.arguments)}
        self.families = mono.polynomials(frame.columns, frame.roles.arguments, hermite=True)
        for j, family in self.families.items():
            # The effect is a derivative in x, so for it to go on linearly, Φ must be quadratic.
            column, tail = frame.columns[j], QUADRATIC if j == TREATMENT else LINEAR
            self.families[j] = replace(family, low=column.low, high=column.high, tail=tail)
        self.default = degrees is None
        asked = {j: degrees[j] if degrees else _HIGHEST_DEGREE for j in (TREATMENT, *frame.ranked)}
        self.degrees = hermite.capped(asked, frame)
        instrument = frame.lone_instrument
        if self.default and instrument is not None and instrument.levels is not None:
            shapes = len(instrument.levels) - 1  # So many can be shown, and one is the constant.
            self.degrees[TREATMENT] = min(self.degrees[TREATMENT], max(shapes - 1, LINEAR))
        self.terms = (
            self._default_terms() if self.default else hermite.main_effects_and_pairs(self.degrees)
        )

    def _default_terms(self) -> list[Monomial]:
        """List Hermite products, with two covariates only where the instruments have both too."""
        grown = [product.columns for product in self.functions.resolution.effect_pairs]
        inactive = self.functions.inactive.effect
        terms = hermite.graded({j: top for j, top in self.degrees.items() if j not in inactive})
        terms += [
            mono.with_treatment(order - 1, ((j, power),))
            for order, top in INACTIVE_DEGREES.items()
            for power in range(1, top + 1)
            for j in self.frame.ranked
            if j in inactive and order - 1 <= self.degrees[TREATMENT]
        ]
        kept = [
            term
            for term in terms
            if len(rest := mono.split(term)[1]) < 2 or tuple(dict(rest)) in grown
        ]
        pairs = [*self.functions.linear_pairs, *(pair for pair in grown if TREATMENT not in pair)]
        products = self.frame.simplest_first(((j, 1), (k, 1)) for j, k in pairs)
        return list(dict.fromkeys([*kept, *products]))

    def trend_terms(self, degree: int = LINEAR) -> list[Monomial]:
        """Return the terms of up to some total degree, and plain products of two variables."""
        return [
            term
            for term in self.terms
            if mono.degree_of(term) <= degree or mono.degree_of(term) == len(term) == 2
        ]

    def polynomials(self, terms: Sequence[Monomial]) -> SieveBlock:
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
                self.frame.profiles[j].quantiles(HALF_PERCENTS) - family.center
            ) / family.scale
            squares = np.maximum((hermevander(values, top) ** 2).mean(axis=0), factorials)
            squares[:QUADRATIC] = 1.0
            root *= (conversion / np.sqrt(squares))[own[:, None], own]
        return SieveBlock(
            [mono.antiderivative(term, self.families) for term in terms],
            [mono.name_of(term, self.frame.columns, hermite=True) for term in terms],
            root,
            degrees.astype(np.float64),
            np.zeros(degrees.shape),
            np.zeros((len(terms), 0)),
            [],
        )

    def splines(self) -> list[SieveBlock]:
        """Return splines of each variable, and products of two where the variables are few."""
        functions, inactive = self.functions, self.functions.inactive.effect
        covariates = [
            j
            for j in self.frame.ranked
            if j in functions.continuous and self.degrees[j] and j not in inactive
        ]
        least_degree = _WORTH_SPLINES if self.default else 0
        bends = self.frame.profiles[TREATMENT].continuous and self.degrees[TREATMENT] > least_degree
        asked, blocks = functions.resolution, []
        if bends:
            spans = max(_X_SPANS, asked.of_effect(TREATMENT))
            blocks.append(self._sharpened(self._treatment(spans)))
        spans = functions.spans if len(covariates) <= _MOST_FINE else _COARSE_SPANS
        for j in self.frame.ranked:
            if j in covariates or (self.degrees[j] and asked.of_effect(j)):
                blocks.append(self._sharpened(self._covariate(j, max(spans, asked.of_effect(j)))))
        for j in covariates:
            if self.degrees[TREATMENT] and len(covariates) <= FEW_COVARIATES:
                blocks.append(self._product(self._covariate(j, spans), power=LINEAR))
        for (j, k), (first, second) in finest_of(asked.effect_pairs):
            if self.degrees[k] and (bends if j == TREATMENT else self.degrees[j]):
                own = self._treatment(first) if j == TREATMENT else self._covariate(j, first)
                blocks.append(self._product(own, self._covariate(k, second)))
        return blocks

    def _sharpened(self, splines: Splines) -> SieveBlock:
        """Return the block of one column's splines, with its sharp shapes."""
        shapes = sharp_shapes(splines, self.frame.columns[splines.column].scale)
        return self._product(splines)._replace(sharp=shapes, sharpened=[splines] * shapes.shape[1])

    def _treatment(self, spans: int) -> Splines:
        profile = self.frame.profiles[TREATMENT]
        degree = QUADRATIC if self.default else self.degrees[TREATMENT]
        knots = profile.bulk_knots(spans, TAIL * min(_X_SPANS / spans, 1))
        return Splines(TREATMENT, knots, degree + 1, summed=True)

    def _covariate(self, column: int, spans: int) -> Splines:
        own = self.functions.splines(column, spans)
        return own if self.default or not own.degree else replace(own, degree=self.degrees[column])

    def _product(self, *factors: Splines, power: int = 0) -> SieveBlock:
        """Return He_power(x) times one or two splines' products, less their constant modes."""
        of_x = mono.with_treatment(power)
        integrated = any(family.summed for family in factors)
        features = [ONE if integrated else mono.antiderivative(of_x, self.families)]
        axes = []
        for family in factors:
            splines = spline_features(family)
            features, label = tensor(features, splines), self.frame.columns[family.column].name
            axes.append(SplineFactor(label, self.place[family.column], len(splines)))
        prefix = (mono.name_of(of_x, self.frame.columns, hermite=True),) * power
        return spline_shape(prefix, tuple(axes), len(self.place))._replace(features=features)


def sharp_shapes(splines: Splines, scale: float) -> Floats:
    """Return the coefficients (splines, shapes) of a step, a kink and a spike at each place.

    They are shapes of the effect, for a column of that `scale`. A step has a height of one, a kink
    turns by one for each scale, and a spike in x adds up to a jump of one scale in the outcome.
    """
    degree = splines.degree - splines.summed
    knots = np.pad(splines.knots, degree, "edge")
    starts, ends = knots[: -degree - 1], knots[degree + 1 :]
    # A line has its own values at Greville's places as its coefficients.
    places = (
        np.convolve(knots[1:-1], np.ones(degree) / degree, "valid")
        if degree
        else (starts + ends) / 2
    )
    gaps = (places[:, None] - places) / scale
    steps, kinks = np.sign(gaps[:, :-1] + gaps[:, 1:]) / 2, abs(gaps[:, 1:-1]) / 2
    spikes = np.diag((degree + 1) * scale / (ends - starts))[:, 1:-1]
    return np.concatenate([steps, kinks, *[spikes] * splines.summed], axis=1)
