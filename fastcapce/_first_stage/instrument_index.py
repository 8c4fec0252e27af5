"""The one combination of the instruments that moves the treatment, and functions of it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from fastcapce._features.families import CUBIC, Polynomials, Splines
from fastcapce._features.products import Derived, Feature, Features, members
from fastcapce._rows.columns import TREATMENT, Column
from fastcapce._sample.profile import Profile
from fastcapce._sample.sample import Sample
from fastcapce._types import Floats

# In tails of this mass powers go on linearly and splines stay flat, so that no outlier gets a
# leverage of one.
_TAIL = 0.005


def steady_powers(profile: Profile) -> Polynomials:
    """Return Hermite polynomials that go on linearly in the tails."""
    family = Polynomials(profile.index, profile.column.center, profile.column.scale, hermite=True)
    low, high = profile.quantiles(np.array([_TAIL, 1 - _TAIL])).tolist()
    return replace(family, low=low, high=high) if profile.continuous and low < high else family


class Index:
    """The instruments' linear prediction of x, or a lone instrument itself.

    Its `slopes` are over all the columns. A row's own noise enters the prediction linearly, so
    what the functions here add to the instruments themselves is free of it, to first order.
    """

    def __init__(self, sample: Sample) -> None:
        self.slopes, lone = np.zeros(len(sample.columns)), sample.lone_instrument
        self._is_column = lone is not None
        if lone is not None:
            self.slopes[lone.index], self.profile = 1.0, lone
            return
        used = [*sample.instruments, *sample.covariates, *sample.controls]
        coef = sample.variation.treatment.fitted(TREATMENT, used)
        self.slopes[list(sample.instruments)] = coef[: len(sample.instruments)]
        part = sample.noise.parts.treatment
        values = self.slopes @ part.pilot.read()
        center = float(self.slopes @ [column.center for column in sample.columns])
        scale = float(self.slopes @ sample.covariance @ self.slopes) ** 0.5 or 1.0
        alone = part.holding(replace(part.pilot, columns=(values,)))
        self.profile = Profile(alone, 0, Column("index", center, scale, values.min(), values.max()))

    def powers(self, degrees: Iterable[int]) -> list[Feature]:
        """Return its Hermite polynomials of some degrees."""
        return self._placed(members(steady_powers(self.profile), degrees))

    def curves(self, spans: int) -> list[Feature]:
        """Return cubic splines, less the two that a constant and the index make redundant."""
        splines = Splines(self.profile.index, self.profile.bulk_knots(spans, _TAIL), CUBIC)
        return self._placed(members(splines, range(1, splines.size - 1)))

    def _placed(self, features: list[Feature]) -> list[Feature]:
        if self._is_column:
            return features
        return members(OfIndex(self.slopes, Features(tuple(features))), range(len(features)))


@dataclass(frozen=True, eq=False)
class OfIndex(Derived):
    """Some `features` of the one column `slopes @ data`."""

    slopes: Floats
    features: Features

    def evaluate(self, data: Floats) -> Floats:
        """Evaluate every member on `data` (columns, rows), giving (size, rows)."""
        return self.features.evaluate((self.slopes @ data)[None])
