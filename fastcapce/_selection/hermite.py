"""Hermite products: which to use, and the paper's basis of them on raw columns."""

import itertools
import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import poly2herme

from fastcapce import _checks
from fastcapce._data.frame import ModelFrame
from fastcapce._features import monomials as mono
from fastcapce._features.basis import Basis
from fastcapce._features.columns import TREATMENT
from fastcapce._features.features import Features
from fastcapce._features.monomials import Monomial
from fastcapce._types import Floats

PAPER_DEGREE = 2
_MOST_IN_PAPER_GRID = 4  # Variables. A grid in four has 81 terms, and each further one triples it.
_FEW_COVARIATES = 2  # With more, all their products are too many to tell apart.
# The default sieve holds a whole polynomial of degree 8 in x and one covariate, and grows linearly.
_GRADED_TERMS, _TERMS_PER_COVARIATE = 45, 15
# Products that could never fit that budget are not even listed: from so many covariates on, those
# of a degree above this one; and from so many on, pairs.
_SEVERAL_COVARIATES, _DEGREE_AMONG_SEVERAL, _TOO_MANY_FOR_PAIRS = 4, 4, 30
# Among many covariates the treatment's own powers come early, and pairs late: the cost of each
# power of x alone, and the further cost of a pair, in degrees.
_OWN_POWER_COST, _PAIR_COST = 0.5, 0.5


def read_degrees(degree: Any, frame: ModelFrame) -> dict[int, int]:
    """Check the `degree` argument: one number, or one for the treatment and each covariate."""
    listed = list(degree) if isinstance(degree, list | tuple | np.ndarray) else None
    if listed is not None and len(listed) != len(frame.variables):
        raise ValueError(
            f"degree has {len(listed)} entries, but needs {len(frame.variables)}: one for each "
            f"of {[variable.name for variable in frame.variables]}."
        )
    by_column = [
        _checks.whole("degree", degree if listed is None else listed[i], 0, _checks.MAX_DEGREE)
        for i, variable in enumerate(frame.variables)
        for _ in variable.column_names
    ]
    return {j: by_column[j] for j in frame.roles.arguments}


def capped(
    degrees: Mapping[int, int], frame: ModelFrame, *, levels: bool = False
) -> dict[int, int]:
    """Lower degrees to what the columns' values can carry. Unless `levels`, x gains one in Φ."""
    gain = {j: int(j == TREATMENT and not levels) for j in degrees}
    return {j: frame.profiles[j].cap(degree + gain[j]) - gain[j] for j, degree in degrees.items()}


def all_products(degrees: Mapping[int, int]) -> list[Monomial]:
    """List every product of the given degrees, if they are not too many."""
    count = math.prod(degree + 1 for degree in degrees.values())
    _checks.term_count("the sieve", count, "Lower degree, or leave it at None.")
    return mono.grid(degrees)


def main_effects_and_pairs(degrees: Mapping[int, int]) -> list[Monomial]:
    """List every product for a few covariates; for more, only pairs of the lowest order."""
    covariates = [j for j in degrees if j != TREATMENT]
    if len(covariates) <= _FEW_COVARIATES:
        return all_products(degrees)
    count = (degrees[TREATMENT] + 1) * sum(degrees.values()) + math.comb(len(covariates), 2)
    _checks.term_count("the sieve", count, "Lower degree, or leave it at None.")
    found = [
        m for j in covariates for m in mono.grid({TREATMENT: degrees[TREATMENT], j: degrees[j]})
    ]
    pairs = itertools.combinations((j for j in covariates if degrees[j]), 2)
    return [*dict.fromkeys(found), *(((j, 1), (k, 1)) for j, k in map(sorted, pairs))]


def paper_terms(frame: ModelFrame, *, levels: bool = False) -> list[Monomial]:
    """List the paper's products of degree 2 in each variable; in many, of total degree 2."""
    degrees = capped(dict.fromkeys(frame.roles.arguments, PAPER_DEGREE), frame, levels=levels)
    count = math.comb(len(degrees) + PAPER_DEGREE, PAPER_DEGREE)
    _checks.term_count("the sieve", count, "Use fewer covariates.")
    if len(degrees) <= _MOST_IN_PAPER_GRID:
        return mono.grid(degrees)
    return mono.up_to(degrees, PAPER_DEGREE)


def graded(degrees: Mapping[int, int]) -> list[Monomial]:
    """List products from the simplest up, in whole groups, within a budget linear in d."""
    caps = {j: degree for j, degree in degrees.items() if j != TREATMENT}
    top = max(degrees.values())
    budget = _GRADED_TERMS + _TERMS_PER_COVARIATE * max(len(caps) - 1, 0)
    top_in_w = top if len(caps) < _SEVERAL_COVARIATES else min(top, _DEGREE_AMONG_SEVERAL)
    groups: dict[float, list[Monomial]] = {}
    for rest in mono.up_to(caps, top_in_w, 2 if len(caps) < _TOO_MANY_FOR_PAIRS else 1):
        total = mono.degree_of(rest)
        for power in range(min(degrees[TREATMENT], top - total) + 1):
            cost = power * _OWN_POWER_COST if len(caps) > 1 and not rest else power + total
            if len(rest) == 2 and len(caps) > _FEW_COVARIATES:
                cost += power + _PAIR_COST
            groups.setdefault(cost, []).append(mono.with_treatment(power, rest))
    found: list[Monomial] = []
    for cost in sorted(groups):
        if cost <= 1 or len(found) + len(groups[cost]) <= budget:
            found += groups[cost]
    return found


@cache
def power_expansions(top: int) -> Floats:
    """Return the matrix whose column p holds the coefficients of x^p on He_0 … He_top."""
    matrix = np.zeros((top + 1, top + 1))
    for power in range(top + 1):
        matrix[: power + 1, power] = poly2herme([0] * power + [1])
    matrix.flags.writeable = False
    return matrix


def hermite_basis(frame: ModelFrame, terms: list[Monomial], *, levels: bool = False) -> Basis:
    """Return Hermite products of the effect, or with `levels`, of the outcome itself.

    The marginal equation takes the columns raw, as the paper does, and must identify every term.
    """
    raw = not frame.conditional
    families = mono.polynomials(frame.columns, frame.roles.arguments, hermite=True, raw=raw)
    build = mono.levels if levels else mono.antiderivatives
    return Basis(
        Features(tuple(build(terms, families))),
        tuple(mono.name_of(term, frame.columns, hermite=True) for term in terms),
        curved=any(mono.treatment_power(term) > levels for term in terms),
        directions=np.eye(len(terms))[:, [bool(t) or not levels for t in terms]] if raw else None,
    )
