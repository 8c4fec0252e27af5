"""The models that compete in a sieve, and the hierarchical prior that they share."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from fastcapce._data.frame import ModelFrame
from fastcapce._features.basis import Basis, Breaks, Departures, Model, Prior
from fastcapce._features.columns import QUERIED_COVARIATES, TREATMENT
from fastcapce._features.families import LINEAR, QUADRATIC
from fastcapce._selection.covariates import CovariateFunctions
from fastcapce._selection.sieve import BlockBuilder, SieveBlock, joined_blocks
from fastcapce._types import Flags, Floats

# Costs in log odds. Chance correlations are dear in an ill-posed problem, so flexible models start
# behind, and far behind if they let the effect bend in x where the instrument cannot show it.
FLEXIBLE_IN_W, FLEXIBLE, _UNSEEN_BEND = 0.5, 2.0, 10.0
_BULK = np.array([0.1, 0.9])
_POINT = 0.01  # Standard deviations. A narrower bulk is in effect one value, and has no slope.

_TREND_DEGREE = 3  # Splines are deviations from a polynomial of this total degree.


class Subset(NamedTuple):
    """A model's name, the directions that it keeps, and its cost."""

    name: str
    kept: Flags
    cost: float


def effect_unit(frame: ModelFrame) -> float:
    """Return the effect that would explain all of the outcome's spread, or of that in the bulk.

    A long tail of x can hide an effect that is far larger where most of the rows are.
    """
    x, y = frame.adjusted
    of_x, of_y = (np.ptp(profile.quantiles(_BULK)) for profile in (x, y))
    overall = y.column.scale / x.column.scale
    return max(overall, float(of_y / of_x)) if of_x > _POINT * x.column.scale else overall


def competitors(
    frame: ModelFrame, block: SieveBlock, prior: Prior, involved: Flags, subsets: Iterable[Subset]
) -> list[Model]:
    """Return the distinct models, from the last and most general down.

    `involved` flags the variables of each of the prior's directions, shape (m, 1 + d).
    """
    unit, unseen = effect_unit(frame), frame.binary_instrument
    constant, flat = involved.sum(axis=1) == 0, ~involved[:, TREATMENT]
    breaks = _breaks(block, unit, in_x=not unseen)
    models: dict[bytes, Model] = {}
    for name, kept, cost in subsets:
        own = prior.restricted(kept).with_level(constant[kept], unit)
        cost += _UNSEEN_BEND * (unseen and not flat[kept].all())
        # Breaks need a trend in every covariate, or would have to stand in for one.
        takes_breaks = involved[kept & flat].any() or not involved[flat].any()
        models.setdefault(kept.tobytes(), Model(name, own, cost, breaks if takes_breaks else None))
    general, *simpler = reversed(models.values())
    untuned, groups = prior.untuned, [flat & ~constant, ~flat & (not unseen)]
    roots = tuple(untuned[:, kept & group] for group in groups if (kept & group).any())
    departures = Departures(prior.root[:, constant.argmax()], roots)
    return [general._replace(departures=departures), *simpler]


def _breaks(block: SieveBlock, unit: float, *, in_x: bool) -> Breaks | None:
    kept = [i for i, own in enumerate(block.sharpened) if in_x or own.column != TREATMENT]
    if not kept:
        return None
    shapes, owners = block.sharp[:, kept], [block.sharpened[i] for i in kept]
    columns, spans = np.transpose([(own.column, len(own.knots) - 1) for own in owners])
    # A shape is as unlikely as the error that it would make by mistake is large.
    return Breaks(unit * shapes, np.log1p(abs(shapes).max(axis=0) ** 2), columns, spans, FLEXIBLE)


class _Belief(NamedTuple):
    """The normal law of what one unit of a trait adds to a direction's log variance."""

    mean: float
    spread: float


# Each spread is wide enough for the data to overrule its mean.
_BELIEFS = {
    "size": _Belief(0.0, 4.0),  # Around the outcome's spread over the treatment's.
    # A smooth function's Taylor terms decay: geometrically, factorially, or all at once.
    "degree": _Belief(-1.5, 1.5),
    "log factorial of degree": _Belief(-1.0, 1.0),
    "past a low degree": _Belief(0.0, 1.5),
    # They may decay faster in one variable, and each of the first few has a size of its own.
    "degree in x": _Belief(0.0, 1.0),
    "degree in a covariate": _Belief(0.0, 0.7),
    "leading term": _Belief(0.0, 1.5),
    # Whole variables may not matter, or may not interact.
    "involves a variable": _Belief(0.0, 2.5),
    "interacts": _Belief(0.0, 1.75),
    # Splines are small corrections, their products smaller, and both fall off with frequency.
    "spline": _Belief(-3.0, 3.0),
    "spline in a product": _Belief(-1.0, 2.5),
    "log frequency": _Belief(-3.0, 1.5),
}
_LOW_DEGREES = np.arange(1, 5)  # Where a true polynomial is likely to stop.
_FEW_VARIABLES = 4  # With more, quadratic terms are too many for each to lead.
_PRIORS_KEPT = 8  # A study refits a few sieves many times.


def sieve_prior(root: Floats, degrees: Floats, frequencies: Floats) -> Prior:
    """Model each direction's log variance as linear in its traits.

    A direction is a product, over the treatment and the covariates, of a polynomial of some degree
    or a spline mode of some frequency: `degrees` and `frequencies` have shape (m, 1 + d). The
    traits' coefficients are tuned, so the sieve learns how fast terms decay and which variables
    matter.
    """
    both = np.stack([degrees, frequencies])
    return Prior(root, *_beliefs(both.tobytes(), both.shape))


@lru_cache(maxsize=_PRIORS_KEPT)
def _beliefs(content: bytes, shape: tuple[int, ...]) -> tuple[Floats, Floats, Floats]:
    """Return the traits in use, and their parameters' means and spreads."""
    degrees, frequencies = np.frombuffer(content).reshape(shape)
    traits = _traits(degrees, frequencies)
    values = np.column_stack(list(traits.values()))
    counts = [trait.size // len(degrees) for trait in traits.values()]
    mean, spread = np.repeat([_BELIEFS[name] for name in traits], counts, axis=0).T
    used = values.any(axis=0)
    return values[:, used], mean[used], spread[used]


def _traits(degrees: Floats, frequencies: Floats) -> dict[str, NDArray[Any]]:
    """Return values of shape (m,), or (m, t) for t traits that share one belief."""
    rough = frequencies.sum(axis=1) > 0
    powers = degrees * ~rough[:, None]
    total, logs = powers.sum(axis=1), np.log(np.maximum(frequencies, 1))
    active = (degrees + frequencies) > 0
    in_x, in_w = active[:, TREATMENT], active[:, QUERIED_COVARIATES].sum(axis=1)
    leading = ~rough & (total <= (QUADRATIC if degrees.shape[1] <= _FEW_VARIABLES else LINEAR))
    return {
        "size": np.ones(len(total)),
        "degree": total,
        "log factorial of degree": gammaln(total + 1),
        "past a low degree": total[:, None] >= _LOW_DEGREES,
        "degree in x": powers[:, TREATMENT],
        "degree in a covariate": powers[:, QUERIED_COVARIATES],
        "leading term": np.eye(len(total))[:, leading],
        "involves a variable": np.column_stack([active, in_w > 0]),
        "interacts": np.column_stack([in_x & (in_w > 0), in_w > 1]),
        "spline": rough,
        "spline in a product": rough & (active.sum(axis=1) > 1),
        "log frequency": logs.sum(axis=1),
    }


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
    prior = sieve_prior(effect_unit(functions.frame) * block.root, powers, frequencies)

    involved = powers + frequencies > 0
    flat = ~involved[:, TREATMENT]
    rules = functions.rules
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
    return block.basis(), competitors(functions.frame, block, prior, involved, subsets)
