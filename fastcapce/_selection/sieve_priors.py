"""The models that compete in a sieve, and the traits by which their priors are tuned."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from fastcapce._data.frame import ModelFrame
from fastcapce._features.basis import Basis, Breaks, Departures, Model, Prior
from fastcapce._features.columns import QUERIED_COVARIATES, TREATMENT
from fastcapce._features.families import LINEAR, QUADRATIC
from fastcapce._selection.covariates import CovariateFunctions
from fastcapce._selection.hyperprior import Hyperprior, hyperprior
from fastcapce._selection.sieve import FEW_COVARIATES, BlockBuilder, SieveBlock, joined_blocks
from fastcapce._types import Flags, Floats

# Costs in log odds. Chance correlations are dear in an ill-posed problem, so flexible models start
# behind, and far behind if they let the effect bend in x where the instrument cannot show it.
FLEXIBLE_IN_W, FLEXIBLE, _UNSEEN_BEND = 0.5, 2.0, 10.0
_BULK = np.array([0.1, 0.9])
_POINT = 0.01  # Standard deviations. A narrower bulk is in effect one value, and has no slope.

_TREND_DEGREE = 3  # Splines are deviations from a polynomial of this total degree.
_LOW_DEGREES = np.arange(1, 5)  # Where a true polynomial is likely to stop.
_PRIORS_KEPT = 8  # A study refits a few sieves many times.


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


def sieve_prior(root: Floats, degrees: Floats, frequencies: Floats) -> Prior:
    """Return the hierarchical prior of the directions in a `root`.

    A direction is a product, over the treatment and the covariates, of a polynomial of some degree
    or a spline mode of some frequency: `degrees` and `frequencies` have shape (m, 1 + d).
    """
    both = np.stack([degrees, frequencies])
    return Prior(root, *_hyperprior(both.tobytes(), both.shape))


@lru_cache(maxsize=_PRIORS_KEPT)
def _hyperprior(content: bytes, shape: tuple[int, ...]) -> Hyperprior:
    degrees, frequencies = np.frombuffer(content).reshape(shape)
    rough = frequencies.sum(axis=1) > 0
    powers = degrees * ~rough[:, None]
    total, logs = powers.sum(axis=1), np.log(np.maximum(frequencies, 1))
    active = (degrees + frequencies) > 0
    in_x, in_w = active[:, TREATMENT], active[:, QUERIED_COVARIATES]
    n_covariates = in_w.sum(axis=1)
    leading = ~rough & (total <= (QUADRATIC if in_w.shape[1] <= FEW_COVARIATES else LINEAR))
    return hyperprior(
        {
            "size": np.ones(len(total)),
            "degree": total,
            "log factorial of degree": gammaln(total + 1),
            "past a low degree": total[:, None] >= _LOW_DEGREES,
            "degree in x": powers[:, TREATMENT],
            "degree in a covariate": powers[:, QUERIED_COVARIATES],
            "own size": np.eye(len(total))[:, leading],
            "involves a variable": np.column_stack([active, n_covariates > 0]),
            "interacts": np.column_stack([in_x & (n_covariates > 0), n_covariates > 1]),
            "spline": rough,
            "in a product": rough & (active.sum(axis=1) > 1),
            "log frequency": logs.sum(axis=1),
        }
    )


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
