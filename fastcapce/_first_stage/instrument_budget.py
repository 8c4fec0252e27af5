"""Quick looks at how much the instruments explain, which decide how many to build."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from fastcapce._features import monomials as mono
from fastcapce._features.families import QUADRATIC
from fastcapce._features.products import ONE, Features
from fastcapce._passes.grams import Grams
from fastcapce._passes.reading import Reader
from fastcapce._rows.columns import TREATMENT
from fastcapce._sample.sample import Sample
from fastcapce._types import Floats
from fastcapce.kernels._linalg import whitener

# The budget is 5 × rows^0.3 × √covariates: about 40 at 1,000 rows and 80 at 10,000. Each
# instrument adds noise, so they grow slowly; and they stop, so that time stays linear in the rows.
_BUDGET_SCALE, _GROWTH_WITH_ROWS, _MOST_ROWS = 5.0, 0.3, 40_000
# Taking the first stage's noise out adds to the variance about one over the instruments' joint F.
_LEAST_F = 8.0
_ROWS_PER_INSTRUMENT = 16  # With fewer, the residuals could not measure that noise.
# With two samples every term's first stage is noisy, and a sparse instrument differs between them.
_TWO_SAMPLE_CUT = 3
_SQUARES_SHARE = 0.5  # Squares that explain less than this share of what z does mostly add bias.
_ROUNDING = 1e-15  # Of a sum of squares.


class Budget(NamedTuple):
    """About how many instruments a sieve may have, as its rows allow and as its units of z do."""

    in_all: float
    for_z: float


def instrument_budget(sample: Sample) -> Budget:
    """Size the instruments by the independent information, and by the strength, that there is."""
    rules = sample.rules
    of_z, of_stage = design_effects(sample) if rules.effective_sample_size else (1.0, 1.0)
    most = (
        max(_concentration(sample) / of_stage, 0.0) / _LEAST_F if rules.instrument_cap else math.inf
    )
    return Budget(*(_affordable(sample, size, most) for size in (sample.size, sample.size / of_z)))


def _affordable(sample: Sample, size: float, most: float) -> float:
    cut = _TWO_SAMPLE_CUT if sample.noise.two_samples else 1
    budget = min(_BUDGET_SCALE * min(size, _MOST_ROWS) ** _GROWTH_WITH_ROWS / cut, most)
    budget *= math.sqrt(max(len(sample.covariates), 1))
    return float(min(budget, size / _ROWS_PER_INSTRUMENT / cut))


def design_effects(sample: Sample) -> tuple[float, float]:
    """Return by how much clusters shrink the sample: for z's mean, and for its slope."""
    part = sample.noise.parts.treatment.merged
    if not part.dependent:
        return 1.0, 1.0
    exogenous = [*sample.covariates, *sample.controls]
    variation = sample.variation.treatment
    data = variation.values()

    def fitted(used: list[int]) -> Floats:
        return variation.fitted(TREATMENT, used) @ data[used]

    whole = fitted([*exogenous, *sample.instruments])
    moved = whole - fitted(exogenous)
    scores = part.pilot_weights() * moved
    return part.design_effect(scores), part.design_effect(scores * (data[TREATMENT] - whole))


def _concentration(sample: Sample) -> float:
    """Estimate the concentration parameter of the instruments as given, for independent rows."""
    exogenous, count = [*sample.covariates, *sample.controls], len(sample.instruments)
    used = [*exogenous, *sample.instruments, TREATMENT]
    before, after = _residual_squares(
        sample.within[used][:, used], [len(exogenous), len(exogenous) + count]
    )
    return sample.size * (before / after - 1) - count


def squares_matter(sample: Sample) -> bool:
    """Tell whether an effect that is flat in x, and so does not need them, should have squares."""
    bending = [j for j in sample.instruments if sample.profiles[j].can_bend]
    families = mono.polynomials(sample.columns, bending)
    exogenous = [ONE, *sample.linear.features([*sample.covariates, *sample.controls])]
    linear = [*exogenous, *sample.linear.features(sample.instruments)]
    squared = [*linear, *(mono.level(((j, QUADRATIC),), families) for j in bending)]
    features = Features((*squared, *sample.linear.features([TREATMENT])))
    part, read = sample.noise.parts.treatment, Reader(features.grouping)
    [gram] = part.on_pilot().source.run(Grams(part.within(features), read))
    whole, left, at_last = _residual_squares(gram, [len(exogenous), len(linear), len(squared)])
    return left - at_last > _SQUARES_SHARE * (whole - left)


def _residual_squares(gram: Floats, counts: Sequence[int]) -> list[float]:
    """Regress x, which is the last column, on each count of leading columns."""
    x = len(gram) - 1
    fits = (whitener(gram[:count, :count]) @ gram[:count, x] for count in counts)
    return [max(float(gram[x, x] - fit @ fit), _ROUNDING * float(gram[x, x])) for fit in fits]
