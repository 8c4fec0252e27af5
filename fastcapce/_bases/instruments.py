"""First stages: the nuisance basis B, and the instruments A that are excluded from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fastcapce import _checks
from fastcapce._bases import monomials as mono
from fastcapce._bases.columns import CovariateFunctions
from fastcapce._bases.families import Splines
from fastcapce._bases.features import ONE, Feature, tensor
from fastcapce._bases.monomials import Monomial
from fastcapce._bases.relevance import squares_matter
from fastcapce._sample.sample import Sample

_MOST_DEFAULT_POWERS = 30


@dataclass(frozen=True)
class FirstStage:
    """Regressors of the first stage.

    `nuisance` starts with the constant and the controls. `excluded` starts with the instruments
    themselves, and its first `n_main` features depend on the instruments alone.
    """

    nuisance: list[Feature]
    excluded: list[Feature]
    n_main: int
    grouping: Splines | None = None


def instrument_powers(sample: Sample, degree: int | None, default: int) -> list[Monomial]:
    """List non-constant monomials in the instruments. A default degree falls if they are many."""
    count = len(sample.instruments)
    if degree is None:
        degree = default
        while degree > 1 and math.comb(count + degree, degree) > _MOST_DEFAULT_POWERS:
            degree -= 1
    _checks.term_count("the first stage", math.comb(count + degree, degree), "Lower its degree.")
    return mono.up_to({j: sample.cap(j, degree) for j in sample.instruments}, degree)[1:]


def constant_and_controls(sample: Sample) -> list[Feature]:
    """Return the start of every nuisance basis."""
    families = mono.polynomials(sample, sample.controls)
    return [ONE, *(mono.level(((j, 1),), families) for j in sample.controls)]


def polynomial_stage(
    sample: Sample, powers: Sequence[Monomial], interactions: Sequence[Monomial] = ()
) -> FirstStage:
    """Return q(z) ⊗ (1, r(w)), with r(w) as the only nuisance beside the controls."""
    families = mono.polynomials(sample, sample.instruments, hermite=True)
    main = [mono.level(power, families) for power in powers]
    families = mono.polynomials(sample, sample.covariates) if interactions else {}
    others = [mono.level(monomial, families) for monomial in interactions]
    nuisance = constant_and_controls(sample) + others
    return FirstStage(nuisance, main + tensor(main, others), len(main))


def parametric_stage(
    sample: Sample, terms: Sequence[Monomial], degrees: tuple[int, int], degree: int | None
) -> FirstStage:
    """Return instruments of degree two in z and in w, raised until they cover the terms."""
    if degree is None and not degrees[0] and not squares_matter(sample):
        degree = 1
    powers = instrument_powers(sample, degree, max(2, degrees[0] + 1))
    needed: dict[Monomial, int] = {}
    for power, rest in map(mono.split, mono.divisors(terms)):
        needed[rest] = max(needed.get(rest, 0), power + 1)
    # With many covariates, or few rows, further instruments add more bias than precision.
    few = len(sample.covariates) <= 2 and sample.size >= 50
    top = max(2, degrees[1]) if few else 1
    caps = {j: sample.cap(j, top) for j in sample.covariates}
    interactions = list(dict.fromkeys([*mono.up_to(caps, top), *needed]))[1:]
    functions = CovariateFunctions(sample, 12)
    main = polynomial_stage(sample, powers).excluded
    products = [
        factor.times(mono.level(monomial, functions.families))
        for power, factor in zip(powers, main, strict=True)
        for monomial in interactions
        if few or mono.degree_of(power) <= needed.get(monomial, 1)
    ]
    unspanned = [m for m in interactions if len(m) > 1 or mono.degree_of(m) > 3]
    return with_flexible_nuisance(
        functions, main, products, [mono.level(m, functions.families) for m in unspanned]
    )


def with_flexible_nuisance(
    functions: CovariateFunctions,
    main: list[Feature],
    products: list[Feature],
    others: list[Feature],
) -> FirstStage:
    """Complete a first stage with the finest functions of each covariate, and `others`."""
    sample = functions.sample
    finest = [feature for j in sample.covariates for feature in functions.finest(j)]
    nuisance = constant_and_controls(sample) + finest + others
    return FirstStage(nuisance, main + products, len(main), functions.grouping())
