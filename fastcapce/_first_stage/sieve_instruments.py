"""Instruments for a sieve or a kernel: as many as the sample can bear."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastcapce._features import monomials as mono
from fastcapce._features.families import CUBIC, QUADRATIC, Computed, Polynomials, Splines
from fastcapce._features.products import Feature, Features, members, tensor
from fastcapce._first_stage.covariate_functions import CovariateFunctions, n_cubics
from fastcapce._first_stage.stage import FirstStage, instrument_powers
from fastcapce._rows.columns import TREATMENT, Column
from fastcapce._sample.profile import Profile
from fastcapce._sample.sample import Sample
from fastcapce._types import Floats
from fastcapce.kernels._linalg import whitener

_INTERACTING_DEGREE = 4  # Products of w with higher powers of z are too weak to repay their bias.
# The budget for each span of the splines of z. With covariates, most of it must go to products.
_BUDGET_PER_SPAN, _BUDGET_PER_SPAN_WITH_COVARIATES = 4, 12
# Past these quantiles, powers go on linearly, so that no outlier gets a leverage of one.
_TAILS = np.array([0.005, 0.995])


def flexible_stage(
    functions: CovariateFunctions, degree: int | None, extra: Sequence[Feature] = ()
) -> FirstStage:
    """Multiply functions of z by functions of w. The lowest powers of z get the finest of those.

    `extra` stands in for the powers above the first, as the features of an instrument kernel do.
    """
    sample = functions.sample
    count, lone = len(sample.instruments), sample.lone_instrument
    free = degree is None and not extra
    smooth = free and any(sample.profiles[j].continuous for j in sample.instruments)
    default = QUADRATIC if smooth and lone is None else _INTERACTING_DEGREE
    powers = instrument_powers(sample, 1 if extra else degree, default)
    families = {j: _steady_powers(sample.profiles[j]) for j in sample.instruments}
    main = factors = [*(mono.level(power, families) for power in powers), *extra]
    orders = [*map(mono.degree_of, powers), *range(QUADRATIC, QUADRATIC + len(extra))]
    linear, products = factors[:count], []
    per_span = _BUDGET_PER_SPAN_WITH_COVARIATES if sample.covariates else _BUDGET_PER_SPAN
    spans = max(int(functions.budget.for_z / per_span), 1)
    if smooth and lone is not None:
        main = linear + _curves(lone, spans)
    elif smooth:
        # High powers of many instruments are too many, and what moves x is mostly one index.
        index = _Index.for_sample(sample, spans)
        higher = members(index, range(index.size))
        factors = linear + higher[: len(_Index.POWERS)]
        orders = [*orders[:count], *_Index.POWERS]
        products = higher[len(_Index.POWERS) :]

    pairs = functions.pairs()
    products += tensor(linear, pairs)
    products += _interactions(functions, factors, orders)
    return functions.stage(main, products, pairs)


def _interactions(
    functions: CovariateFunctions, factors: Sequence[Feature], orders: Sequence[int]
) -> list[Feature]:
    """Share the budget among the `factors`, in inverse proportion to their `orders` in z."""
    covariates, products = functions.sample.covariates, []
    shares = [1 / order for order in orders if order <= _INTERACTING_DEGREE]
    for factor, order, share in zip(factors, orders, shares, strict=False):
        for j in covariates:
            afforded = int(functions.budget.in_all * share / sum(shares) / len(covariates))
            fewest, most = 1 if order == 1 else 0, n_cubics(functions.spans // order)
            products += tensor([factor], functions.up_to(j, min(max(afforded, fewest), most)))
    return products


def _steady_powers(profile: Profile) -> Polynomials:
    """Return Hermite polynomials that go on linearly in the tails."""
    family = Polynomials(profile.index, profile.column.center, profile.column.scale, hermite=True)
    low, high = profile.quantiles(_TAILS).tolist()
    return replace(family, low=low, high=high) if profile.continuous and low < high else family


def _curves(profile: Profile, spans: int) -> list[Feature]:
    """Return cubic splines, less the two that a constant and the column itself make redundant."""
    splines = Splines(profile.index, profile.knots(spans), CUBIC)
    return members(splines, range(1, splines.size - 1))


@dataclass(frozen=True, eq=False)
class _Index(Computed):
    """The `POWERS`, and then splines, of the instruments' linear prediction of x."""

    POWERS = range(QUADRATIC, _INTERACTING_DEGREE + 1)

    slopes: Floats  # Over all the columns.
    features: Features

    @classmethod
    def for_sample(cls, sample: Sample, spans: int) -> "_Index":
        used = [*sample.instruments, *sample.covariates, *sample.controls]
        whiten = whitener(sample.covariance[used][:, used])
        coef = whiten.T @ (whiten @ sample.covariance[used, TREATMENT])
        slopes = np.zeros(len(sample.columns))
        slopes[list(sample.instruments)] = coef[: len(sample.instruments)]
        part = sample.noise.parts.treatment
        values = slopes @ part.pilot.read()
        center = float(slopes @ [column.center for column in sample.columns])
        scale = float(slopes @ sample.covariance @ slopes) ** 0.5 or 1.0
        alone = part.holding(replace(part.pilot, columns=(values,)))
        profile = Profile(alone, 0, Column("index", center, scale, values.min(), values.max()))
        powers = members(_steady_powers(profile), cls.POWERS)
        return cls(slopes, Features((*powers, *_curves(profile, spans))))

    @property
    def size(self) -> int:
        return len(self.features)

    def evaluate(self, data: Floats) -> Floats:
        return self.features.evaluate((self.slopes @ data)[None])

    def differentiated(self) -> "Computed":
        raise TypeError("instruments have no derivative in the treatment.")
