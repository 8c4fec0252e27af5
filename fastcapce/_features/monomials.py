"""Monomials in the columns: listing, naming, evaluating and changing their coordinates."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from fastcapce._checks import MAX_DEGREE
from fastcapce._features.columns import TREATMENT, Column
from fastcapce._features.families import Polynomials
from fastcapce._features.features import Feature
from fastcapce._types import Floats

# (column, power) pairs in column order, with no power of zero. The empty one is the constant.
Monomial: TypeAlias = tuple[tuple[int, int], ...]
PolynomialsByColumn: TypeAlias = Mapping[int, Polynomials]


class Degrees(NamedTuple):
    """The highest degree of some terms in the treatment, and in any one covariate."""

    treatment: int = 0
    covariates: int = 0


def degree_of(monomial: Monomial) -> int:
    """Return the total degree."""
    return sum(power for _, power in monomial)


def treatment_power(monomial: Monomial) -> int:
    """Return the treatment's power."""
    return dict(monomial).get(TREATMENT, 0)


def split(monomial: Monomial) -> tuple[int, Monomial]:
    """Return the treatment's power, and the rest."""
    power = treatment_power(monomial)
    return power, monomial[1:] if power else monomial


def with_treatment(power: int, rest: Monomial = ()) -> Monomial:
    """Put together what `split` takes apart."""
    return ((TREATMENT, power), *rest) if power else rest


def of_degree(
    caps: Mapping[int, int], degree: int, most_columns: int = MAX_DEGREE
) -> Iterator[Monomial]:
    """Yield the monomials of one total degree, with no column's power above its cap."""
    if degree == 0:
        yield ()
    for count in range(1, min(degree, most_columns, len(caps)) + 1):
        cuts = itertools.combinations(range(1, degree), count - 1)
        splits = [[b - a for a, b in itertools.pairwise((0, *cut, degree))] for cut in cuts]
        for columns in itertools.combinations(caps, count):
            for powers in splits:
                monomial = tuple(sorted(zip(columns, powers, strict=True)))
                if all(power <= caps[column] for column, power in monomial):
                    yield monomial


def up_to(caps: Mapping[int, int], degree: int, most_columns: int = MAX_DEGREE) -> list[Monomial]:
    """List the monomials up to a total degree, lowest first."""
    return [m for total in range(degree + 1) for m in of_degree(caps, total, most_columns)]


def grid(degrees: Mapping[int, int]) -> list[Monomial]:
    """List every product of the columns' powers, with the first column varying slowest."""
    return [
        tuple(sorted((j, power) for j, power in zip(degrees, powers, strict=True) if power))
        for powers in itertools.product(*(range(top + 1) for top in degrees.values()))
    ]


def divisors(monomials: Sequence[Monomial]) -> list[Monomial]:
    """List `monomials`, then each other monomial that divides one of them."""
    found = dict.fromkeys(monomials)
    for monomial in monomials:
        found.update(dict.fromkeys(grid(dict(monomial))))
    return list(found)


def name_of(monomial: Monomial, columns: Sequence[Column], *, hermite: bool = False) -> str:
    """Spell a monomial as a term, such as educ*IQ^2 or He1(educ)*He2(IQ)."""
    factors = [
        f"He{power}({columns[j].name})" if hermite else columns[j].name + f"^{power}" * (power > 1)
        for j, power in monomial
    ]
    return "*".join(factors) or "1"


def polynomials(
    known: Sequence[Column], columns: Iterable[int], *, hermite: bool = False, raw: bool = False
) -> dict[int, Polynomials]:
    """Return a family for each column: standardised, unless `raw`."""
    return {
        j: Polynomials(j, *((0.0, 1.0) if raw else (known[j].center, known[j].scale)), hermite)
        for j in columns
    }


def level(monomial: Monomial, families: PolynomialsByColumn) -> Feature:
    """Return the monomial itself, or the matching product of Hermite polynomials."""
    return Feature(tuple([(families[column], power) for column, power in monomial]))


def antiderivative(monomial: Monomial, families: PolynomialsByColumn) -> Feature:
    """Return the feature whose derivative in the treatment is `level(monomial)`."""
    power, rest = split(monomial)
    atoms = level(with_treatment(power + 1, rest), families).atoms
    return Feature(atoms, families[TREATMENT].scale / (power + 1))


def expansion(
    monomials: Sequence[Monomial], closure: Sequence[Monomial], columns: Sequence[Column]
) -> Floats:
    """Write each monomial in c + s·u (a column of the result) in the monomials `closure` of u."""
    row = {monomial: i for i, monomial in enumerate(closure)}
    matrix = np.zeros((len(closure), len(monomials)))
    for j, monomial in enumerate(monomials):
        for divisor in grid(dict(monomial)):
            kept, value = dict(divisor), 1.0
            for column, power in monomial:
                lower = kept.get(column, 0)
                center, scale = columns[column].center, columns[column].scale
                value *= math.comb(power, lower) * math.prod([center] * (power - lower))
                value *= math.prod([scale] * lower)  # Unlike **, a product overflows to infinity.
            matrix[row[divisor], j] = value
    return matrix
