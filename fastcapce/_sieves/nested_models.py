"""The sieve of the conditional equation: its basis, and the nested models that compete in it."""

from fastcapce._features.basis import Basis
from fastcapce._features.priors import Model
from fastcapce._first_stage.covariate_functions import CovariateFunctions
from fastcapce._rows.columns import TREATMENT
from fastcapce._sieves.block import joined_blocks
from fastcapce._sieves.blocks import BlockBuilder
from fastcapce._sieves.competitors import FLEXIBLE, FLEXIBLE_IN_W, Subset, competitors, effect_unit
from fastcapce._sieves.decay_prior import sieve_prior

_TREND_DEGREE = 3  # Splines are deviations from a polynomial of this total degree.


def sieve_models(
    functions: CovariateFunctions, kind: str, degrees: dict[int, int] | None
) -> tuple[Basis, list[Model]]:
    """Return the features of a sieve, and nested models in them. The most general comes first."""
    builder = BlockBuilder(functions, degrees)
    terms = builder.trend_terms(_TREND_DEGREE) if kind == "bspline" else builder.terms
    splines = builder.splines() if kind == "bspline" or (kind == "auto" and degrees is None) else []
    block = joined_blocks([builder.polynomials(terms), *splines])
    powers, frequencies = block.degrees, block.frequencies
    smooth, total = frequencies.sum(axis=1) == 0, powers.sum(axis=1)
    prior = sieve_prior(effect_unit(functions.sample) * block.root, powers, frequencies)

    involved = powers + frequencies > 0
    flat = ~involved[:, TREATMENT]
    rules = functions.sample.rules
    polynomial = kind != "bspline" and (rules.polynomial_models or not splines)
    flexible = {"hermite": smooth} if polynomial else {}
    if splines:
        flexible["bspline"] = ~smooth | (total <= _TREND_DEGREE)
    subsets = [Subset("constant", smooth & (total == 0), 0.0)]
    if rules.linear_models:
        subsets += [Subset("linear, flat in the treatment", smooth & flat & (total <= 1), 0.0)]
        subsets += [Subset("linear", smooth & (total <= 1), FLEXIBLE_IN_W)]
    for name, kept in flexible.items():
        subsets += [Subset(f"{name}, flat in the treatment", kept & flat, FLEXIBLE_IN_W)]
        subsets += [Subset(name, kept, FLEXIBLE)]
    return block.basis(), competitors(functions.sample, block, prior, involved, subsets)
