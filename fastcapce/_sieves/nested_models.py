"""The sieve of the conditional equation: its basis, and the nested models that compete in it."""

from fastcapce._features.basis import Basis
from fastcapce._features.priors import Model
from fastcapce._first_stage.covariate_functions import CovariateFunctions
from fastcapce._rows.columns import TREATMENT
from fastcapce._sieves.blocks import BlockBuilder, joined_blocks
from fastcapce._sieves.decay_prior import sieve_prior

_TREND_DEGREE = 3  # Splines are deviations from a polynomial of this total degree.
# Costs in log odds. Chance correlations are dear in an ill-posed problem, so flexible models start
# behind.
_FLEXIBLE_IN_W, _FLEXIBLE = 0.5, 1.5


def sieve_models(
    functions: CovariateFunctions, kind: str, degrees: dict[int, int] | None
) -> tuple[Basis, list[Model]]:
    """Return the features of a sieve, and nested models in them. The most general comes first."""
    builder = BlockBuilder(functions, degrees)
    terms = builder.trend_terms(_TREND_DEGREE) if kind == "bspline" else builder.terms
    splines = builder.splines() if kind == "bspline" or (kind == "auto" and degrees is None) else []
    block = joined_blocks([builder.polynomials(terms), *splines])
    powers, frequencies = block.degrees, block.frequencies
    smooth, total = ~frequencies.any(axis=1), powers.sum(axis=1)
    prior = sieve_prior(builder.unit * block.root, powers, frequencies)

    constant, flat = smooth & (total == 0), (powers + frequencies)[:, TREATMENT] == 0
    flexible = {} if kind == "bspline" else {"hermite": smooth}
    if splines:
        flexible["bspline"] = ~smooth | (total <= _TREND_DEGREE)
    subsets = [
        ("constant", constant, 0.0),
        ("linear, flat in the treatment", smooth & flat & (total <= 1), 0.0),
        ("linear", smooth & (total <= 1), 0.0),
    ]
    for name, kept in flexible.items():
        subsets += [(f"{name}, flat in the treatment", kept & flat, _FLEXIBLE_IN_W)]
        subsets += [(name, kept, _FLEXIBLE)]
    models: dict[bytes, Model] = {}
    for name, kept, cost in subsets:
        own, bends = (
            prior.restricted(kept).with_level(constant[kept], builder.unit),
            not flat[kept].all(),
        )
        breaks = builder.breaks(block) if (kept >= subsets[1][1]).all() else None
        models.setdefault(
            kept.tobytes(), Model(name, own, cost + builder.unseen_cost * bends, breaks)
        )
    *simpler, general = models.values()
    general = general._replace(departures=builder.departures(general.prior, flat[kept]))
    return block.basis(), [general, *reversed(simpler)]
