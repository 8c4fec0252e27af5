"""Instruments for named terms: as few as will identify them."""

from collections.abc import Sequence

from fastcapce._features import monomials as mono
from fastcapce._features.families import CUBIC, LINEAR, QUADRATIC
from fastcapce._features.monomials import Degrees, Monomial
from fastcapce._first_stage.covariate_functions import CovariateFunctions
from fastcapce._first_stage.instrument_budget import squares_matter
from fastcapce._first_stage.stage import (
    FirstStage,
    instrument_powers,
    many_instruments,
    polynomial_stage,
)

# Squares catch the commonest bend in a first stage. With more covariates than this, or fewer rows,
# instruments beyond those that the terms need add more bias than precision.
_FEW_COVARIATES, _ENOUGH_ROWS = 2, 50
NUISANCE_SPANS = 12  # Fewer than a sieve's: these splines are only a nuisance, and never a term.


def parametric_stage(
    functions: CovariateFunctions, terms: Sequence[Monomial], degrees: Degrees, degree: int | None
) -> FirstStage:
    """Return instruments of degree two in z and in w, raised until they cover the terms.

    By default, many instruments enter linearly, and their index stands in for them beyond that.
    """
    sample, chosen = functions.sample, degree is None
    if chosen and not degrees.treatment and not squares_matter(sample):
        degree = LINEAR
    powers = instrument_powers(sample, degree, identifying_degree(degrees))
    needed: dict[Monomial, int] = {}
    for power, rest in map(mono.split, mono.divisors(terms)):
        needed[rest] = max(needed.get(rest, 0), power + 1)
    generous = len(sample.covariates) <= _FEW_COVARIATES and sample.size >= _ENOUGH_ROWS
    top = max(QUADRATIC, degrees.covariates) if generous else LINEAR
    offered = mono.up_to(sample.caps(sample.covariates, top), top)
    interactions = [m for m in dict.fromkeys([*offered, *needed]) if m]
    main = factors = polynomial_stage(sample, powers).excluded
    orders, products = list(map(mono.degree_of, powers)), []
    if chosen and many_instruments(sample):
        orders = list(range(LINEAR, (degree or identifying_degree(degrees)) + 1))
        factors = functions.index.powers(orders)
        products = factors[LINEAR:]
    products += [
        factor.times(mono.level(monomial, functions.families))
        for order, factor in zip(orders, factors, strict=True)
        for monomial in interactions
        if generous or order <= needed.get(monomial, LINEAR)
    ]
    unspanned = [m for m in interactions if len(m) > 1 or mono.degree_of(m) > CUBIC]
    return functions.stage(main, products, [mono.level(m, functions.families) for m in unspanned])


def identifying_degree(degrees: Degrees) -> int:
    """Return the default degree in z: that of the antiderivatives in x, and at least two."""
    return max(QUADRATIC, degrees.treatment + 1)
