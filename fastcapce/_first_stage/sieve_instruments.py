"""Instruments for a sieve or a kernel: as many as the sample can bear."""

from collections.abc import Sequence

from fastcapce._features import monomials as mono
from fastcapce._features.families import LINEAR, QUADRATIC
from fastcapce._features.products import Feature, tensor
from fastcapce._first_stage.covariate_functions import QUIET_DEGREES, CovariateFunctions, n_cubics
from fastcapce._first_stage.instrument_index import steady_powers
from fastcapce._first_stage.stage import FirstStage, instrument_powers, many_instruments
from fastcapce._rows.columns import TREATMENT

# Products with z itself are as strong as z, and alone show how the effect varies with a covariate.
# So whatever the budget, each covariate gets so many, if one sample has so many rows for each.
_LEAST_FUNCTIONS, _ROWS_PER_FUNCTION = 10, 40
_INTERACTING_DEGREE = 4  # Products of w with higher powers of z are too weak to repay their noise.
# The budget for each span of the splines of z. With covariates, most of it must go to products.
_BUDGET_PER_SPAN, _BUDGET_PER_SPAN_WITH_COVARIATES = 2, 8


def flexible_stage(
    functions: CovariateFunctions, degree: int | None, extra: Sequence[Feature] = ()
) -> FirstStage:
    """Multiply functions of z by functions of w. The lowest powers of z get the finest of those.

    `extra` stands in for the powers above the first, as the features of an instrument kernel do.
    """
    sample, count = functions.sample, len(functions.sample.instruments)
    # High powers of several instruments are too many, and what moves x is mostly one index.
    by_index = degree is None and not extra and functions.index.profile.continuous
    powers = instrument_powers(
        sample, LINEAR if extra else degree, QUADRATIC if by_index else _INTERACTING_DEGREE
    )
    families = {j: steady_powers(sample.profiles[j]) for j in sample.instruments}
    main = factors = [*(mono.level(power, families) for power in powers), *extra]
    orders = [*map(mono.degree_of, powers), *range(QUADRATIC, QUADRATIC + len(extra))]
    linear, products = factors[:count], list[Feature]()
    if degree is None and not extra and (by_index or many_instruments(sample)):
        higher = range(QUADRATIC, _INTERACTING_DEGREE + 1)
        first, *bends = functions.index.powers([LINEAR, *higher])
        linear = [first] if many_instruments(sample) else linear
        factors, orders = linear + bends, [LINEAR] * len(linear) + [*higher]
        curves = functions.index.curves(_spans_of_index(functions)) if by_index else bends
        main, products = (main[:count] + curves, []) if count == 1 else (main, curves)

    pairs = functions.linear_products(functions.linear_pairs)
    products += tensor(linear, pairs)
    products += _interactions(functions, factors, orders)
    for (first_column, second), spans in functions.resolution.effect_pairs:
        if first_column == TREATMENT:
            of_z = functions.index.curves(spans[TREATMENT])
            products += tensor(of_z, functions.products([second], spans[1:]))
        else:
            products += tensor(linear, functions.products([first_column, second], spans))
    return functions.stage(main, list(dict.fromkeys(products)), pairs)


def _spans_of_index(functions: CovariateFunctions) -> int:
    covariates = functions.sample.covariates
    per_span = _BUDGET_PER_SPAN_WITH_COVARIATES if covariates else _BUDGET_PER_SPAN
    return max(int(functions.budget.for_z / per_span), functions.resolution.of_effect(TREATMENT), 1)


def _interactions(
    functions: CovariateFunctions, factors: Sequence[Feature], orders: Sequence[int]
) -> list[Feature]:
    """Share the budget among the `factors`, in inverse proportion to their `orders` in z."""
    quiet, products = functions.quiet.instruments, []
    covariates = [j for j in functions.sample.covariates if j not in quiet]
    shares = [1 / order for order in orders if order <= _INTERACTING_DEGREE]
    rows = 0 if functions.sample.noise.two_samples else functions.sample.size
    each = rows // (_ROWS_PER_FUNCTION * max(len(covariates), 1) * orders.count(LINEAR))
    least = min(_LEAST_FUNCTIONS, each) * functions.sample.rules.instruments_for_each_covariate
    for factor, order, share in zip(factors, orders, shares, strict=False):
        for j in covariates:
            afforded = int(functions.budget.in_all * share / sum(shares) / len(covariates))
            count = min(afforded, n_cubics(functions.finest(j) // order))
            if order == LINEAR:
                asked = functions.resolution.of_effect(j)
                count = max(count, least, n_cubics(asked) if asked else 1)
            products += tensor([factor], functions.up_to(j, count))
        for j in sorted(quiet):
            products += tensor([factor], functions.up_to(j, QUIET_DEGREES.get(order, 0)))
    return products
