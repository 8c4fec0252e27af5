"""The models that compete in a sieve, and the traits by which their priors are tuned."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from fastcapce._caching import remembered
from fastcapce._data.frame import ModelFrame
from fastcapce._features.basis import Basis, Breaks, ConstantEffect, Departures, Model, Prior
from fastcapce._features.columns import QUERIED_COVARIATES, TREATMENT
from fastcapce._features.families import LINEAR, QUADRATIC
from fastcapce._selection.covariates import CovariateFunctions
from fastcapce._selection.hyperprior import Hyperprior, hyperprior, one_for_each
from fastcapce._selection.sieve import (
    FEW_COVARIATES,
    Sieve,
    SieveBuilder,
    SieveForm,
    directions_of,
    sharp_shapes,
)
from fastcapce._types import Flags, Floats, Integers

# Costs in log odds. Chance correlations are dear in an ill-posed problem, so flexible models start
# behind, and far behind if they let the effect bend in x where the instrument cannot show it.
FLEXIBLE_IN_W, FLEXIBLE, UNSEEN_BEND = 0.5, 2.0, 10.0
_BULK = np.array([0.1, 0.9])
_POINT = 0.01  # Standard deviations. A narrower bulk is in effect one value, and has no slope.

_TREND_DEGREE = 3  # Splines are deviations from a polynomial of this total degree.
_LOW_DEGREES = np.arange(1, 5)  # Where a true polynomial is likely to stop.


class Subset(NamedTuple):
    """A model's name, the directions that it keeps, and its cost."""

    name: str
    kept: Flags
    cost: float


class _Competitor(NamedTuple):
    """A subset of the directions by their numbers, and the place in it of a constant effect."""

    name: str
    kept: Integers
    cost: float
    hyperprior: Hyperprior
    constant: int
    takes_breaks: bool


class Competitors(NamedTuple):
    """Nested `models`, from the most general down, in directions whose root is not yet known.

    Attributes
    ----------
    constant : int
        The direction of a constant effect.
    departures : list
        Groups of the directions that the general model adds to that, each with their untuned sizes.
    """

    models: list[_Competitor]
    constant: int
    departures: list[tuple[Integers, Floats]]

    @classmethod
    def of(
        cls, prior: Hyperprior, involved: Flags, subsets: Iterable[Subset], unseen: bool
    ) -> "Competitors":
        """Take the distinct subsets, of which the last is the most general.

        `involved` flags the variables of each direction, shape (m, 1 + d). A bend in x may be
        `unseen`, if the instruments cannot show one.
        """
        constant, flat = involved.sum(axis=1) == 0, ~involved[:, TREATMENT]
        models: dict[bytes, _Competitor] = {}
        for name, kept, cost in subsets:
            cost += UNSEEN_BEND * (unseen and not flat[kept].all())
            # Breaks need a trend in every covariate, or would have to stand in for one.
            takes_breaks = bool(involved[kept & flat].any() or not involved[flat].any())
            own = prior.restricted(kept), int(constant[kept].argmax()), takes_breaks
            models.setdefault(kept.tobytes(), _Competitor(name, kept.nonzero()[0], cost, *own))
        sizes, groups = (
            np.exp(0.5 * prior.traits @ prior.mean),
            [flat & ~constant, ~flat & (not unseen)],
        )
        departures = [(own, sizes[own]) for own in (np.flatnonzero(kept & g) for g in groups)]
        present = [group for group in departures if len(group[0])]
        return cls(list(reversed(models.values())), int(constant.argmax()), present)

    def sized(self, frame: ModelFrame, sieve: Sieve, root: Floats) -> list[Model]:
        """Return the models, for the directions of a `root` in a sieve's features."""
        root, breaks = (unit := effect_unit(frame)) * root, _breaks(frame, sieve, unit)
        room, models = unit / float(abs(root[:, self.constant]).max()), []
        for name, kept, cost, prior, constant, takes_breaks in self.models:
            own = Prior(root.take(kept, axis=1), *prior, ConstantEffect(constant, room))
            models.append(Model(name, own, cost, breaks if takes_breaks else None))
        roots = tuple([root.take(kept, axis=1) * sizes for kept, sizes in self.departures])
        models[0] = models[0]._replace(departures=Departures(root[:, self.constant], roots))
        return models


def effect_unit(frame: ModelFrame) -> float:
    """Return the effect that would explain all of the outcome's spread, or of that in the bulk.

    A long tail of x can hide an effect that is far larger where most of the rows are.
    """
    x, y = frame.adjusted
    (low_x, high_x), (low_y, high_y) = x.quantiles(_BULK).tolist(), y.quantiles(_BULK).tolist()
    of_x, of_y = high_x - low_x, high_y - low_y
    overall = y.column.scale / x.column.scale
    return max(overall, of_y / of_x) if of_x > _POINT * x.column.scale else overall


def _breaks(frame: ModelFrame, sieve: Sieve, unit: float) -> Breaks | None:
    in_x = not frame.hides_bends
    families = [(start, own) for start, own in sieve.sharpened if in_x or own.column != TREATMENT]
    blocks = [sharp_shapes(own, frame.columns[own.column].scale) for _, own in families]
    if not any(counts := [block.shape[1] for block in blocks]):
        return None
    shapes, first = np.zeros((len(sieve.root), sum(counts))), 0
    for (start, _), block in zip(families, blocks, strict=True):
        shapes[start : start + len(block), first : (first := first + block.shape[1])] = block
    # A shape is as unlikely as the error that it would make by mistake is large.
    costs = np.log1p(np.concatenate([abs(block).max(axis=0) for block in blocks]) ** 2)
    columns, spans = np.array([(own.column, len(own.knots) - 1) for _, own in families]).T
    return Breaks(unit * shapes, costs, columns.repeat(counts), spans.repeat(counts), FLEXIBLE)


def _hyperprior(degrees: Floats, frequencies: Floats) -> Hyperprior:
    """Return the hierarchical prior of some `Directions`."""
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
            "own size": one_for_each(degrees, leading),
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
    sieve = functions.once(partial(_build, functions, kind, degrees), "sieve")
    frame, rules, splines = functions.frame, functions.rules, sieve.form.blocks
    polynomial = kind != "bspline" and (rules.polynomial_models or not splines)
    # Each model must tune every level of a category, so with very many, only a few compete.
    few = len(frame.indicators) > frame.room_to_grow
    polynomial = polynomial and not (few and splines)
    models = _competitors(sieve.form, rules.linear_models, polynomial, few, frame.hides_bends)
    return sieve.basis, models.sized(frame, sieve, sieve.root)


def _build(functions: CovariateFunctions, kind: str, degrees: dict[int, int] | None) -> Sieve:
    builder = SieveBuilder(functions, degrees)
    terms = builder.trend_terms(_TREND_DEGREE) if kind == "bspline" else builder.terms
    splines = builder.splines() if kind == "bspline" or (kind == "auto" and degrees is None) else []
    return builder.build(terms, splines)


@remembered
def _competitors(
    form: SieveForm, linear: bool, polynomial: bool, few: bool, unseen: bool
) -> Competitors:
    _, _, powers, frequencies = directions_of(form)
    smooth, total = frequencies.sum(axis=1) == 0, powers.sum(axis=1)
    involved = powers + frequencies > 0
    flat, flexible = ~involved[:, TREATMENT], {"hermite": smooth} if polynomial else {}
    if form.blocks:
        flexible["bspline"] = ~smooth | (total <= _TREND_DEGREE)
    subsets = [Subset("constant", smooth & (total == 0), 0.0)]
    if linear:
        subsets += [Subset("linear, flat in the treatment", smooth & flat & (total <= 1), 0.0)]
        subsets += [Subset("linear", smooth & (total <= 1), FLEXIBLE_IN_W)] * (not few)
    for name, kept in flexible.items():
        subsets += [Subset(f"{name}, flat in the treatment", kept & flat, FLEXIBLE_IN_W)] * (
            not few
        )
        subsets += [Subset(name, kept, FLEXIBLE)]
    return Competitors.of(_hyperprior(powers, frequencies), involved, subsets, unseen)
