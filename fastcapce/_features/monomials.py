"""Monomials in the columns: listing, naming, evaluating and changing their coordinates."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from fastcapce._caching import remembered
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
    return sum([power for _, power in monomial])


def treatment_power(monomial: Monomial) -> int:
    """Return the treatment's power."""
    return monomial[0][1] if monomial and monomial[0][0] == TREATMENT else 0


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
    return list(_up_to(tuple(caps.items()), degree, most_columns))


@remembered
def _up_to(caps: tuple[tuple[int, int], ...], degree: int, most_columns: int) -> list[Monomial]:
    return [m for total in range(degree + 1) for m in of_degree(dict(caps), total, most_columns)]


def grid(degrees: Mapping[int, int]) -> list[Monomial]:
    """List every product of the columns' powers, with the first column varying slowest."""
    factors = ([(j, power) for power in range(top + 1)] for j, top in degrees.items())
    return [tuple(sorted(own for own in each if own[1])) for each in itertools.product(*factors)]


def divisors(monomials: Sequence[Monomial]) -> list[Monomial]:
    """List `monomials`, then each other monomial that divides one of them."""
    found = dict.fromkeys(monomials)
    for monomial in monomials:
        found.update(dict.fromkeys(grid(dict(monomial))))
    return list(found)


def name_of(monomial: Monomial, columns: Sequence[Column], *, hermite: bool = False) -> str:
    """Spell a monomial as a term, such as educ*IQ^2 or He1(educ)*He2(IQ)."""
    return spelled(monomial, {j: columns[j].name for j, _ in monomial}, hermite=hermite)


def spelled(monomial: Monomial, names: Mapping[int, str], *, hermite: bool) -> str:
    """Do likewise, given the names alone."""
    factors = [
        f"He{power}({names[j]})" if hermite else names[j] + f"^{power}" * (power > 1)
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


def levels(monomials: Iterable[Monomial], families: PolynomialsByColumn) -> list[Feature]:
    """Return the `level` of each."""
    return [level(monomial, families) for monomial in monomials]


def antiderivatives(monomials: Iterable[Monomial], families: PolynomialsByColumn) -> list[Feature]:
    """Return the features whose derivatives in the treatment are those."""
    of_x, found = families[TREATMENT], []
    for monomial in monomials:
        atoms = [(families[column], power) for column, power in monomial]
        power = 1 + (atoms.pop(0)[1] if atoms and atoms[0][0] is of_x else 0)
        found.append(Feature(((of_x, power), *atoms), of_x.scale / power))
    return found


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
