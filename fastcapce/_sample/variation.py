"""What the fixed effects and the controls leave of a sample's columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastcapce._features.products import Features
from fastcapce._noise.part import Part
from fastcapce._rows.columns import Column
from fastcapce._sample.linear import Linear, moments
from fastcapce._sample.profile import Profile
from fastcapce._sample.screening import all_independent
from fastcapce._types import Floats
from fastcapce.kernels._linalg import NEGLIGIBLE, whitener


@dataclass(frozen=True, eq=False)
class Variation:
    """The `covariance` of a sample's `linear` columns within its effects: zero if absorbed."""

    part: Part
    linear: Linear
    covariance: Floats
    _values: Floats | None = None

    @classmethod
    def within_effects(cls, part: Part, linear: Linear, used: list[int]) -> "Variation":
        """Take the effects out of the `used` columns, on the pilot if it sees them all vary."""
        features, columns = part.within(Features(tuple(linear.standardised(used)))), linear.columns
        for rows in (part.on_pilot(), part):
            means, found = moments(rows, features.items)
            varying = np.flatnonzero(means**2 + found.diagonal()).tolist()
            if part.within_pilot or all_independent(found, varying):
                break
        scales, pilot = np.array([columns[j].scale for j in used]), part.merged.pilot
        covariance, values = np.zeros((len(columns),) * 2), np.zeros((len(columns), pilot.count))
        # Rounding is not variation: a sum of two effects in float32 is still absorbed.
        rounding = [_rounding(part, j, columns[j]) if j < linear.width else 0.0 for j in used]
        live = found.diagonal() * scales**2 > np.square(rounding)
        covariance[np.ix_(used, used)] = found * np.outer(scales * live, scales * live)
        values[used] = features.evaluate(pilot.read()) * scales[:, None]
        return cls(part, linear, covariance, values)

    def values(self) -> Floats:
        """Return the centred columns within the effects, on the rows of the `merged` pilot."""
        return self.linear.values(self.part.merged.pilot) if self._values is None else self._values

    def fitted(self, column: int, used: Sequence[int]) -> Floats:
        """Return one column's coefficients on the `used` ones."""
        whiten = whitener(self.covariance[np.ix_(used, used)])
        return np.asarray(whiten.T @ (whiten @ self.covariance[list(used), column]))

    def adjusted(self, profile: Profile, controls: Sequence[int]) -> Profile:
        """Return the distribution of what is left of a column, if anything is."""
        if not controls and self._values is None:
            return profile
        j, data, used = profile.index, self.values(), list(controls)
        slopes = self.fitted(j, used)
        variance = self.covariance[j, j] - slopes @ self.covariance[used, j]
        if variance <= NEGLIGIBLE * self.covariance[j, j]:
            return profile
        values, part = data[j] - slopes @ data[used], self.part.merged
        column = Column(profile.column.name, 0.0, variance**0.5, values.min(), values.max())
        return Profile(part.holding(replace(part.pilot, columns=(values,))), 0, column)


def _rounding(part: Part, j: int, column: Column) -> float:
    """Return the spacing of a column's type at its largest value."""
    kind = part.pilot.column(j).dtype
    return float(np.finfo(kind).eps) * max(-column.low, column.high) if kind.kind == "f" else 0.0
