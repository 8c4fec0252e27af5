"""Instruments for a sieve or a kernel: as many as the sample can bear."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastcapce._bases import monomials as mono
from fastcapce._bases.columns import CovariateFunctions, knots
from fastcapce._bases.families import Computed, Polynomials, Splines
from fastcapce._bases.features import Feature, Features, members, tensor
from fastcapce._bases.instruments import FirstStage, instrument_powers, with_flexible_nuisance
from fastcapce._linalg import whitener
from fastcapce._sample.rows import Rows
from fastcapce._sample.sample import TREATMENT, Column, Sample
from fastcapce._types import Floats

_INTERACTING_DEGREE = 4
_TAILS = np.array([0.005, 0.995])


def flexible_stage(
    functions: CovariateFunctions, degree: int | None, extra: Sequence[Feature] = ()
) -> FirstStage:
    """Multiply functions of z by functions of w. The lowest powers of z get the finest of those.

    `extra` stands in for the powers above the first, as the features of an instrument kernel do.
    """
    sample = functions.sample
    count = len(sample.instruments)
    free = degree is None and not extra
    smooth = free and any(sample.levels(j) is None for j in sample.instruments)
    default = 2 if smooth and count > 1 else _INTERACTING_DEGREE
    powers = instrument_powers(sample, 1 if extra else degree, default)
    families = {j: _steady_powers(sample, j) for j in sample.instruments}
    main = factors = [*(mono.level(power, families) for power in powers), *extra]
    orders = [*map(mono.degree_of, powers), *range(2, len(extra) + 2)]
    spans = max(int(functions.budget / (12 if sample.covariates else 4)), 1)
    products = []
    if smooth and count == 1:
        main = factors[:1] + _curves(sample, sample.instruments[0], spans)
    elif smooth:
        # High powers of many instruments are too many, and what moves x is mostly one index.
        index = _Index.for_sample(sample, spans)
        higher = members(index, range(index.size))
        factors = factors[:count] + higher[: _INTERACTING_DEGREE - 1]
        orders = [*orders[:count], *range(2, _INTERACTING_DEGREE + 1)]
        products = higher[_INTERACTING_DEGREE - 1 :]

    pairs = functions.pairs()
    products += tensor(factors[:count], pairs)
    shares = [1 / order for order in orders if order <= _INTERACTING_DEGREE]
    for factor, order, share in zip(factors, orders, shares, strict=False):
        for j in sample.covariates:
            afforded = int(functions.budget * share / sum(shares) / len(sample.covariates))
            size = min(max(afforded, order == 1), functions.spans // order + 2)
            products += tensor([factor], functions.up_to(j, size))
    return with_flexible_nuisance(functions, main, products, pairs)


def _steady_powers(sample: Sample, column: int) -> Polynomials:
    """Return polynomials that go on linearly in the tails, so no outlier gets a leverage of one."""
    family = mono.polynomials(sample, [column], hermite=True)[column]
    low, high = sample.quantiles(column, _TAILS).tolist()
    continuous = sample.levels(column) is None and low < high
    return replace(family, low=low, high=high) if continuous else family


def _curves(sample: Sample, column: int, spans: int) -> list[Feature]:
    """Return cubic splines, less the two that a constant and the column itself make redundant."""
    splines = Splines(column, knots(sample, column, spans), 3)
    return members(splines, range(1, splines.size - 1))


@dataclass(frozen=True, eq=False)
class _Index(Computed):
    """Powers from the second up, then splines, of the instruments' linear prediction of x."""

    slopes: Floats  # Over all the columns.
    features: Features

    @classmethod
    def for_sample(cls, sample: Sample, spans: int) -> "_Index":
        used = [*sample.instruments, *sample.covariates, *sample.controls]
        whiten = whitener(sample.covariance[used][:, used])
        coef = whiten.T @ (whiten @ sample.covariance[used, TREATMENT])
        slopes = np.zeros(len(sample.columns))
        slopes[list(sample.instruments)] = coef[: len(sample.instruments)]
        pilot = sample.parts[0].pilot
        values = slopes @ pilot.read()
        center = float(slopes @ [column.center for column in sample.columns])
        scale = float(slopes @ sample.covariance @ slopes) ** 0.5 or 1.0
        alone = replace(
            sample,
            parts=(Rows((values,), pilot.count, pilot.weights),),
            columns=(Column("index", center, scale, values.min(), values.max()),),
            _levels={},
            _sorted={},
        )
        powers = members(_steady_powers(alone, 0), range(2, _INTERACTING_DEGREE + 1))
        return cls(slopes, Features((*powers, *_curves(alone, 0, spans))))

    @property
    def size(self) -> int:
        return len(self.features)

    def evaluate(self, data: Floats) -> Floats:
        return self.features.evaluate((self.slopes @ data)[None])

    def differentiated(self) -> "Computed":
        raise TypeError("instruments have no derivative in the treatment.")
