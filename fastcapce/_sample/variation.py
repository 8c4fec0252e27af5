"""What the fixed effects and the controls leave of a sample's columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastcapce._features.families import LINEAR, Polynomials
from fastcapce._features.products import ONE, Features, members
from fastcapce._noise.part import Part
from fastcapce._passes.grams import Grams
from fastcapce._passes.reading import Reader
from fastcapce._rows.columns import Column
from fastcapce._sample.profile import Profile
from fastcapce._sample.screening import all_independent, mean_and_covariance
from fastcapce._types import Floats
from fastcapce.kernels._linalg import NEGLIGIBLE, whitener


@dataclass(frozen=True, eq=False)
class Variation:
    """The `covariance` of one sample's `columns` within its effects: zero for one they absorb."""

    part: Part
    columns: Sequence[Column]
    covariance: Floats
    _values: Floats | None = None

    @classmethod
    def within_effects(cls, part: Part, columns: Sequence[Column], used: list[int]) -> "Variation":
        """Take the effects out of the `used` columns, on the pilot if it sees them all vary."""
        linear = (Polynomials(j, columns[j].center, columns[j].scale) for j in used)
        features = part.within(Features((*(f for p in linear for f in members(p, [LINEAR])), ONE)))
        for rows in (part.on_pilot(), part):
            [gram] = rows.source.run(Grams(features, Reader()))
            _, found = mean_and_covariance(gram)
            varying = [j for j in range(len(used)) if gram[j, j]]
            if part.within_pilot or all_independent(found, varying):
                break
        scales, pilot = np.array([columns[j].scale for j in used]), part.merged.pilot
        covariance, values = np.zeros((len(columns),) * 2), np.zeros((len(columns), pilot.count))
        # Rounding is not variation: a sum of two effects in float32 is still absorbed.
        live = found.diagonal() * scales**2 > [_rounding(part, j, columns[j]) ** 2 for j in used]
        covariance[np.ix_(used, used)] = found * np.outer(scales * live, scales * live)
        values[used] = features.evaluate(pilot.read())[: len(used)] * scales[:, None]
        return cls(part, columns, covariance, values)

    def values(self) -> Floats:
        """Return the centred columns within the effects, on the rows of the `merged` pilot."""
        if self._values is not None:
            return self._values
        centers = np.array([[column.center] for column in self.columns])
        return np.asarray(self.part.merged.pilot.read() - centers)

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
