"""The sieve of the conditional equation: Hermite products, B-splines, and priors over them."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import gamma

from fastcapce._bases import hermite
from fastcapce._bases import monomials as mono
from fastcapce._bases.basis import Basis, Model
from fastcapce._bases.columns import CovariateFunctions, knots
from fastcapce._bases.families import Splines, frequency_modes
from fastcapce._bases.features import Feature, Features, spline_features, tensor
from fastcapce._bases.monomials import Monomial
from fastcapce._bases.priors import restricted, sieve_prior
from fastcapce._linalg import block_diagonal
from fastcapce._sample.sample import TREATMENT
from fastcapce._types import Floats

_HIGHEST_DEGREE = 8
_PROBABILITIES = np.linspace(0.0, 1.0, 201)
_TREND_DEGREE = 3  # Splines are deviations from a polynomial of this total degree.
# Costs in log odds. Chance correlations are dear in an ill-posed problem, so flexible models start
# behind, and far behind if they let the effect bend in x where the instrument cannot show it.
_FLEXIBLE_IN_W, _FLEXIBLE, _UNSEEN_BEND = 0.5, 1.5, 10.0


class _Block(NamedTuple):
    """Features, and the directions among them that the prior treats as independent."""

    features: list[Feature]
    names: list[str]
    root: Floats
    degrees: Floats
    frequencies: Floats


def sieve_models(
    functions: CovariateFunctions, kind: str, degrees: dict[int, int] | None
) -> tuple[Basis, list[Model]]:
    """Return the features of a sieve, and nested models in them. The most general comes first."""
    sample = functions.sample
    builder = _Builder(functions, degrees)
    terms = builder.terms
    if kind == "bspline":
        terms = [term for term in terms if mono.degree_of(term) <= _TREND_DEGREE]
    blocks = [builder.polynomials(terms)]
    if kind == "bspline" or (kind == "auto" and degrees is None):
        blocks += builder.splines()
    root = block_diagonal([block.root for block in blocks])
    powers = np.concatenate([block.degrees for block in blocks])
    frequencies = np.concatenate([block.frequencies for block in blocks])
    unit = sample.columns[-1].scale / sample.columns[TREATMENT].scale
    prior = sieve_prior(unit * root, powers, frequencies)

    smooth, total = ~frequencies.any(axis=1), powers.sum(axis=1)
    flat = (powers + frequencies)[:, 0] == 0
    splines = ~smooth | (total <= _TREND_DEGREE)
    subsets = [
        ("constant", smooth & (total == 0), 0.0),
        ("linear, flat in the treatment", smooth & flat & (total <= 1), 0.0),
        ("linear", smooth & (total <= 1), 0.0),
    ]
    for name, kept in (("hermite", smooth), ("bspline", splines)):
        if (kind != "bspline") if name == "hermite" else len(blocks) > 1:
            subsets += [(f"{name}, flat in the treatment", kept & flat, _FLEXIBLE_IN_W)]
            subsets += [(name, kept, _FLEXIBLE)]
    models: dict[bytes, Model] = {}
    for name, kept, cost in subsets:
        cost += _UNSEEN_BEND * (sample.binary_instrument and not flat[kept].all())
        models.setdefault(kept.tobytes(), Model(name, restricted(prior, kept), cost))
    features = Features(tuple(feature for block in blocks for feature in block.features))
    names = tuple(name for block in blocks for name in block.names)
    return Basis(features, names, curved=not flat.all()), list(models.values())[::-1]


class _Builder:
    """Makes the blocks of one sample's sieve."""

    def __init__(self, functions: CovariateFunctions, degrees: dict[int, int] | None) -> None:
        self.functions, self.sample = functions, functions.sample
        sample = self.sample
        self.place = {j: i for i, j in enumerate(sample.arguments)}
        self.families = {
            j: replace(
                f, low=sample.columns[j].low, high=sample.columns[j].high, tail=1 + (j == TREATMENT)
            )
            for j, f in mono.polynomials(sample, sample.arguments, hermite=True).items()
        }
        self.default = degrees is None
        self.degrees = hermite.capped(degrees or dict.fromkeys(self.place, _HIGHEST_DEGREE), sample)
        values = sample.levels(sample.instruments[0]) if len(sample.instruments) == 1 else None
        if self.default and values is not None:  # k values can show k − 1 shapes in x.
            self.degrees[TREATMENT] = min(self.degrees[TREATMENT], max(len(values) - 2, 1))
        listing = hermite.graded if self.default else hermite.main_effects_and_pairs
        self.terms = listing(self.degrees)

    def polynomials(self, terms: Sequence[Monomial]) -> _Block:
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
        root = np.tile(gamma(degrees.sum(axis=1) + 1) ** -0.25, (len(terms), 1))
        for j, own in zip(self.place, degrees.T, strict=True):
            # In a heavy tail a high power is far larger than under a normal law, so gets less room.
            family = self.families[j]
            values = (self.sample.quantiles(j, _PROBABILITIES) - family.center) / family.scale
            squares = np.maximum((hermevander(values, top) ** 2).mean(axis=0), factorials)
            squares[:2] = 1.0
            root *= (conversion / np.sqrt(squares))[own[:, None], own]
        return _Block(
            [mono.antiderivative(term, self.families) for term in terms],
            [mono.name_of(term, self.sample.columns, hermite=True) for term in terms],
            root,
            degrees.astype(np.float64),
            np.zeros(degrees.shape),
        )

    def splines(self) -> list[_Block]:
        """Return splines of each variable, and products of two where the variables are few."""
        functions = self.functions
        covariates = [j for j in functions.continuous if self.degrees[j]]
        bends = self.sample.levels(TREATMENT) is None and self.degrees[TREATMENT] > 4 * self.default
        blocks = [self._product(0, [self._treatment(6 if covariates else 12)])] if bends else []
        for j in covariates:
            fine = self._covariate(j, functions.spans if len(covariates) <= 6 else 4)
            blocks.append(self._product(0, [fine]))
            if self.degrees[TREATMENT] and len(covariates) <= 3:
                blocks.append(self._product(1, [fine]))
            if bends and len(covariates) <= 2:
                blocks.append(self._product(0, [self._treatment(3), self._covariate(j, 4)]))
        if functions.pair_count > 3:
            for pair in itertools.combinations(covariates, 2):
                factors = [self._covariate(j, functions.pair_count - 2) for j in pair]
                blocks.append(self._product(0, factors))
        return blocks

    def _treatment(self, spans: int) -> Splines:
        degree = 2 if self.default else self.degrees[TREATMENT]
        placed = knots(self.sample, TREATMENT, spans, trim=0.01)
        placed = placed if len(placed) > 1 else knots(self.sample, TREATMENT, spans)
        return Splines(TREATMENT, placed, degree + 1, summed=True)

    def _covariate(self, column: int, spans: int) -> Splines:
        cubic = self.functions.splines(column, spans)
        return cubic if self.default else replace(cubic, degree=self.degrees[column])

    def _product(self, power: int, factors: Sequence[Splines]) -> _Block:
        """Return He_power(x) times one or two splines' products, less their constant modes."""
        linear = ((TREATMENT, power),) * power
        features = [Feature() if factors[0].summed else mono.antiderivative(linear, self.families)]
        names = [[mono.name_of(linear, self.sample.columns, hermite=True)] * power]
        sizes = []
        for family in factors:
            splines = spline_features(family)
            features, label = tensor(features, splines), self.sample.columns[family.column].name
            spelled = [f"B{i}/{len(splines)}({label})" for i in range(1, len(splines) + 1)]
            names = [[*name, spline] for name in names for spline in spelled]
            sizes.append(len(splines))
        modes = list(itertools.product(*(range(1, size) for size in sizes)))
        degrees, frequencies = np.zeros((2, len(modes), len(self.place)))
        degrees[:, 0] = power
        frequencies[:, [self.place[family.column] for family in factors]] = modes
        roots = [frequency_modes(size)[:, 1:] for size in sizes]
        root = np.asarray(np.kron(*roots)) if len(roots) == 2 else roots[0]
        return _Block(features, ["*".join(name) for name in names], root, degrees, frequencies)
