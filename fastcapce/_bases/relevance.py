"""Quick looks at how much the instruments explain, which decide how many to build."""

from collections.abc import Sequence

import numpy as np

from fastcapce._bases import monomials as mono
from fastcapce._bases.features import Features
from fastcapce._bases.monomials import Monomial
from fastcapce._linalg import whitener
from fastcapce._sample.sample import TREATMENT, Sample
from fastcapce._types import Floats

# The bias toward least squares is about one over the F statistic of all the instruments together.
_LEAST_F = 20.0
_FEWEST = 8.0
_MOST_PROBES = 200


def instrument_budget(sample: Sample) -> float:
    """Return about how many instruments a sieve may have: each one adds finite-sample bias."""
    budget = 3.2 * min(sample.size, 40_000) ** 0.3 * max(len(sample.covariates), 1) ** 0.5
    budget /= len(sample.parts)  # With two samples the bias is attenuation, and larger.

    def bearable(left: Sequence[float], count: int) -> float:
        return (sample.size * (left[0] / max(left[-1], 1e-12 * left[0]) - 1) - count) / _LEAST_F

    exogenous = [*sample.covariates, *sample.controls]
    used = [*exogenous, *sample.instruments, TREATMENT]
    linear = _unexplained(sample.covariance[used][:, used], [len(exogenous), len(used) - 1])
    if bearable(linear, len(sample.instruments)) >= budget:
        return float(budget)
    products = [((j, 1), (k, 1)) for k in sample.instruments for j in sample.covariates]
    probes = [*_powers(sample, 2), *_powers(sample, 3), *products][:_MOST_PROBES]
    curved = bearable(_first_stages(sample, probes), len(sample.instruments) + len(probes))
    return float(min(budget, max(curved, _FEWEST)))


def squares_matter(sample: Sample) -> bool:
    """Tell whether squared instruments explain at least half as much of x as linear ones do.

    An effect that is flat in x needs no squares to identify it, and weak ones only add bias.
    """
    none, linear, both = _first_stages(sample, _powers(sample, 2)[:_MOST_PROBES])
    return linear - both > (none - linear) / 2


def _powers(sample: Sample, power: int) -> list[Monomial]:
    return [((j, power),) for j in sample.instruments if sample.cap(j, power) == power]


def _first_stages(sample: Sample, probes: Sequence[Monomial]) -> list[float]:
    """Return what is left of x given the covariates and controls; z too; and the probes too."""
    exogenous = [*sample.covariates, *sample.controls]
    families = mono.polynomials(sample, [TREATMENT, *exogenous, *sample.instruments])
    linear = [(), *(((j, 1),) for j in (*exogenous, *sample.instruments))]
    features = Features(
        tuple(mono.level(m, families) for m in (*linear, *probes, ((TREATMENT, 1),)))
    )
    pilot, gram = sample.parts[0].pilot, np.zeros((len(features), len(features)))
    for span in features.chunks(pilot.count):
        gram += features.gram(pilot.read(span), pilot.read_weights(span)[None])[0]
    return _unexplained(gram, [1 + len(exogenous), len(linear), len(features) - 1])


def _unexplained(gram: Floats, counts: Sequence[int]) -> list[float]:
    """Return the last column's residual sum of squares on each count of leading columns."""
    fits = (whitener(gram[:count, :count]) @ gram[:count, -1] for count in counts)
    return [max(float(gram[-1, -1] - fit @ fit), 1e-15 * float(gram[-1, -1])) for fit in fits]
