"""Monomials in the columns: listing, naming, evaluating and changing their coordinates."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from fastcapce._bases.families import Polynomials
from fastcapce._bases.features import Feature
from fastcapce._sample.sample import TREATMENT, Column, Sample
from fastcapce._types import Floats

# (column, power) pairs in column order, with no power of zero. The empty one is the constant.
Monomial: TypeAlias = tuple[tuple[int, int], ...]
PolynomialsByColumn: TypeAlias = Mapping[int, Polynomials]


def degree_of(monomial: Monomial) -> int:
    """Return the total degree."""
    return sum(power for _, power in monomial)


def split(monomial: Monomial) -> tuple[int, Monomial]:
    """Return the treatment's power, and the rest."""
    if monomial and monomial[0][0] == TREATMENT:
        return monomial[0][1], monomial[1:]
    return 0, monomial


def of_degree(caps: Mapping[int, int], degree: int, most_columns: int = 99) -> Iterator[Monomial]:
    """Yield the monomials of one total degree, with no column's power above its cap."""
    if degree == 0:
        yield ()
    for count in range(1, min(degree, most_columns, len(caps)) + 1):
        cuts = itertools.combinations(range(1, degree), count - 1)
        splits = [[b - a for a, b in itertools.pairwise((0, *cut, degree))] for cut in cuts]
        for columns in itertools.combinations(caps, count):
            for powers in splits:
                monomial = tuple(zip(columns, powers, strict=True))
                if all(power <= caps[column] for column, power in monomial):
                    yield monomial


def up_to(caps: Mapping[int, int], degree: int, most_columns: int = 99) -> list[Monomial]:
    """List the monomials up to a total degree, lowest first."""
    return [m for total in range(degree + 1) for m in of_degree(caps, total, most_columns)]


def grid(degrees: Mapping[int, int]) -> list[Monomial]:
    """List every product of the columns' powers, with the first column varying slowest."""
    return [
        tuple((column, power) for column, power in zip(degrees, powers, strict=True) if power)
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
    sample: Sample, columns: Sequence[int], *, hermite: bool = False, raw: bool = False
) -> dict[int, Polynomials]:
    """Return a family for each column: standardised, unless `raw`."""
    known = sample.columns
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
    atoms = level(((TREATMENT, power + 1), *rest), families).atoms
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
