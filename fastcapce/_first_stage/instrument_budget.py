"""Quick looks at how much the instruments explain, which decide how many to build."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from fastcapce._features import monomials as mono
from fastcapce._features.families import CUBIC, QUADRATIC
from fastcapce._features.monomials import Monomial
from fastcapce._features.products import ONE, Features
from fastcapce._passes.grams import Grams
from fastcapce._passes.reading import Reader
from fastcapce._rows.columns import TREATMENT
from fastcapce._rows.source import PILOT_ROWS
from fastcapce._sample.sample import Sample
from fastcapce._types import Floats
from fastcapce.kernels._linalg import squared_norms, whitener

# The budget is 5 × rows^0.3 × covariates^0.5: about 40 at 1,000 rows and 80 at 10,000. Each
# instrument adds noise, so they grow slowly; and they stop, so that time stays linear in the rows.
_BUDGET_SCALE, _GROWTH_WITH_ROWS, _GROWTH_WITH_COVARIATES, _MOST_ROWS = 5.0, 0.3, 0.5, 40_000
# Taking the first stage's noise out adds to the variance about one over the instruments' joint F.
_LEAST_F = 8.0
_ROWS_PER_INSTRUMENT = 16  # With fewer, the residuals could not measure that noise.
# With two samples every term's first stage is noisy, and a sparse instrument differs between them.
_TWO_SAMPLE_CUT = 3
_MOST_PROBES = 200  # Keeps a look cheap beside the fit.
_SQUARES_SHARE = 0.5  # Squares that explain less than this share of what z does mostly add bias.
_PLAIN_T_SQUARED = 12.0  # Chance gives it once in 2,000.
_LEAST_LEFT = 1e-12  # Of what there was to explain. It keeps the F of a perfect fit finite.
_ROUNDING = 1e-15  # Of a sum of squares.


class _Unexplained(NamedTuple):
    """What is left of x given the covariates and controls; z too; and some probes too."""

    exogenous: float
    linear: float
    probed: float


class Budget(NamedTuple):
    """About how many instruments a sieve may have, as its rows allow and as its units of z do."""

    in_all: float
    for_z: float


def instrument_budget(sample: Sample) -> Budget:
    """Size the instruments by the independent information, and by the strength, that there is."""
    of_weights, of_z, of_stage = design_effects(sample)
    in_all = _bearable(sample, _affordable(sample, sample.size / of_weights), of_stage)
    return Budget(in_all, min(in_all, _affordable(sample, sample.size / of_z)))


def _affordable(sample: Sample, size: float) -> float:
    budget = _BUDGET_SCALE * min(size, _MOST_ROWS) ** _GROWTH_WITH_ROWS
    budget *= max(len(sample.covariates), 1) ** _GROWTH_WITH_COVARIATES
    budget = min(budget, size / _ROWS_PER_INSTRUMENT)
    return float(budget / _TWO_SAMPLE_CUT if sample.noise.two_samples else budget)


def design_effects(sample: Sample) -> tuple[float, float, float]:
    """Return by how much the noise shrinks the sample: for any mean, for z's, and for its slope."""
    part = sample.noise.parts.treatment.merged
    if part.plain:
        return 1.0, 1.0, 1.0
    exogenous = [*sample.covariates, *sample.controls]
    variation = sample.variation.treatment
    data = variation.values()

    def fitted(used: list[int]) -> Floats:
        return variation.fitted(TREATMENT, used) @ data[used]

    whole = fitted([*exogenous, *sample.instruments])
    moved = whole - fitted(exogenous)
    scores = moved * (data[TREATMENT] - whole)
    return part.kish_factor, part.design_effect(moved), part.design_effect(scores)


def _bearable(sample: Sample, budget: float, design_effect: float) -> float:
    """Cut a budget to what keeps the instruments' joint F high."""

    def bearable(before: float, after: float, count: int) -> float:
        odds = before / max(after, _LEAST_LEFT * before) - 1
        return (sample.size / design_effect * odds - count) / _LEAST_F

    exogenous = [*sample.covariates, *sample.controls]
    used = [*exogenous, *sample.instruments, TREATMENT]
    before, after = _residual_squares(
        sample.within[used][:, used], [len(exogenous), len(exogenous) + len(sample.instruments)]
    )
    if bearable(before, after, len(sample.instruments)) >= budget:
        return float(budget)
    products = [((j, 1), (k, 1)) for k in sample.instruments for j in sample.covariates]
    probes = [*_powers(sample, QUADRATIC), *_powers(sample, CUBIC), *products][:_MOST_PROBES]
    left = _probe(sample, probes)
    curved = bearable(left.exogenous, left.probed, len(sample.instruments) + len(probes))
    return float(min(budget, max(curved, 0.0)))


def squares_matter(sample: Sample) -> bool:
    """Tell whether an effect that is flat in x, and so does not need them, should have squares."""
    left = _probe(sample, _powers(sample, QUADRATIC)[:_MOST_PROBES])
    return left.linear - left.probed > _SQUARES_SHARE * (left.exogenous - left.linear)


def predictors(sample: Sample, slopes: Floats) -> set[int]:
    """Return the covariates that plainly predict a combination of the columns, given the others."""
    used = [*sample.covariates, *sample.controls]
    whiten = whitener(sample.within[used][:, used])
    within = sample.within[:, : len(slopes)] @ slopes
    fit = whiten @ within[used]
    seen = min(sample.size, PILOT_ROWS)  # The covariances are the pilot's.
    noise = (slopes @ within[: len(slopes)] - fit @ fit) / seen * squared_norms(whiten)
    found = itertools.compress(sample.covariates, (fit @ whiten) ** 2 > _PLAIN_T_SQUARED * noise)
    return set(found)


def _powers(sample: Sample, power: int) -> list[Monomial]:
    return [((j, power),) for j in sample.instruments if sample.profiles[j].cap(power) == power]


def _probe(sample: Sample, probes: Sequence[Monomial]) -> _Unexplained:
    families = mono.polynomials(sample.columns, (*sample.covariates, *sample.instruments))
    exogenous = [ONE, *sample.linear.features([*sample.covariates, *sample.controls])]
    linear = [*exogenous, *sample.linear.features(sample.instruments)]
    probed = [*linear, *(mono.level(monomial, families) for monomial in probes)]
    features = Features((*probed, *sample.linear.features([TREATMENT])))
    part, read = sample.noise.parts.treatment, Reader(features.grouping)
    [gram] = part.on_pilot().source.run(Grams(part.within(features), read))
    return _Unexplained(*_residual_squares(gram, [len(exogenous), len(linear), len(probed)]))


def _residual_squares(gram: Floats, counts: Sequence[int]) -> list[float]:
    """Regress x, which is the last column, on each count of leading columns."""
    x = len(gram) - 1
    fits = (whitener(gram[:count, :count]) @ gram[:count, x] for count in counts)
    return [max(float(gram[x, x] - fit @ fit), _ROUNDING * float(gram[x, x])) for fit in fits]
