"""The sieve of the conditional equation: its basis, and the nested models that compete in it."""

import numpy as np

from fastcapce._features import monomials as mono
from fastcapce._features.basis import Basis
from fastcapce._features.priors import Model
from fastcapce._features.products import Features
from fastcapce._first_stage.covariate_functions import CovariateFunctions
from fastcapce._rows.columns import OUTCOME, TREATMENT
from fastcapce._sieves.blocks import BlockBuilder
from fastcapce._sieves.decay_prior import sieve_prior
from fastcapce.kernels._linalg import block_diagonal

_TREND_DEGREE = 3  # Splines are deviations from a polynomial of this total degree.
# Costs in log odds. Chance correlations are dear in an ill-posed problem, so flexible models start
# behind, and far behind if they let the effect bend in x where the instrument cannot show it.
_FLEXIBLE_IN_W, _FLEXIBLE, _UNSEEN_BEND = 0.5, 1.5, 10.0


def sieve_models(
    functions: CovariateFunctions, kind: str, degrees: dict[int, int] | None
) -> tuple[Basis, list[Model]]:
    """Return the features of a sieve, and nested models in them. The most general comes first."""
    sample = functions.sample
    builder = BlockBuilder(functions, degrees)
    terms = builder.terms
    if kind == "bspline":
        terms = [term for term in terms if mono.degree_of(term) <= _TREND_DEGREE]
    polynomials = builder.polynomials(terms)
    splines = builder.splines() if kind == "bspline" or (kind == "auto" and degrees is None) else []
    blocks = [polynomials, *splines]
    root = block_diagonal([block.root for block in blocks])
    powers = np.concatenate([block.degrees for block in blocks])
    frequencies = np.concatenate([block.frequencies for block in blocks])
    unit = sample.columns[OUTCOME].scale / sample.columns[TREATMENT].scale
    smooth, total = ~frequencies.any(axis=1), powers.sum(axis=1)
    prior = sieve_prior(unit * root, powers, frequencies)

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
        if sample.binary_instrument and not flat[kept].all():
            cost += _UNSEEN_BEND
        own = prior.restricted(kept).with_level(constant[kept], unit)
        models.setdefault(kept.tobytes(), Model(name, own, cost))
    features = Features(tuple(feature for block in blocks for feature in block.features))
    names = tuple(name for block in blocks for name in block.names)
    return Basis(features, names, curved=not flat.all()), list(reversed(models.values()))
