"""A sample's columns as features, and after them the indicators of its coded categories."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastcapce._features.families import LINEAR, STEP, Polynomials, Splines
from fastcapce._features.products import ONE, Derived, Feature, Features, members
from fastcapce._noise.part import Part
from fastcapce._passes.grams import Grams
from fastcapce._passes.reading import Reader
from fastcapce._rows.columns import Column
from fastcapce._rows.rows import Rows
from fastcapce._types import Floats


@dataclass(frozen=True, eq=False)
class Linear:
    """Some `columns`: those of the rows, then one for each of the `indicators`.

    A control of many levels is held as one column of codes. Its indicators are steps in that, and
    are left uncentred, so that most are zero in a block of sorted rows.
    """

    columns: Sequence[Column]
    indicators: Sequence[Feature]

    @property
    def width(self) -> int:
        """The number of columns that the rows hold."""
        return len(self.columns) - len(self.indicators)

    def features(self, used: Sequence[int]) -> list[Feature]:
        """Return some columns over their scales, and but for the indicators, centred."""
        return [self._features[j] for j in used]

    def standardised(self, used: Sequence[int]) -> list[Feature]:
        """Return some columns over their scales, and all centred."""
        return [self._features[j] if j < self.width else self._centered[j] for j in used]

    def values(self, rows: Rows) -> Floats:
        """Return every column less its centre, shape (columns, rows)."""
        data = rows.read()
        if self.indicators:
            data = np.concatenate([data, Features(tuple(self.indicators)).evaluate(data)])
        data -= np.array([[column.center] for column in self.columns])
        return data

    @cached_property
    def _features(self) -> list[Feature]:
        held, coded = self.columns[: self.width], self.columns[self.width :]
        return [
            *(scaled(j, column.center, column.scale) for j, column in enumerate(held)),
            *(f._replace(scale=1 / c.scale) for f, c in zip(self.indicators, coded, strict=True)),
        ]

    @cached_property
    def _centered(self) -> dict[int, Feature]:
        means = np.array([column.center / column.scale for column in self.columns[self.width :]])
        family = _Centered(Features(tuple(self._features[self.width :])), means)
        return dict(enumerate(members(family, range(family.size)), self.width))


def indicators(column: int, count: int) -> list[Feature]:
    """Return those of the codes from one to `count` in a column."""
    edges = tuple(code - 0.5 for code in range(count + 2))
    return members(Splines(column, edges, STEP), range(1, count + 1))


def scaled(column: int, center: float, scale: float = 1.0) -> Feature:
    """Return (column − center) / scale."""
    return Feature(((Polynomials(column, center, scale), LINEAR),))


def moments(part: Part, features: Sequence[Feature]) -> tuple[Floats, Floats]:
    """Return some features' means, and their covariance."""
    unit = part.mass() ** -0.5  # So that the scale of the weights cannot overflow the sums.
    summed = Features(tuple(own._replace(scale=own.scale * unit) for own in (ONE, *features)))
    [gram] = part.source.run(Grams(summed, Reader(summed.grouping)))
    gram /= gram[0, 0]
    means = gram[0, 1:]
    return means, gram[1:, 1:] - means[:, None] * means


@dataclass(frozen=True, eq=False)
class _Centered(Derived):
    """Some `features` less their `means`."""

    features: Features
    means: Floats

    def evaluate(self, data: Floats) -> Floats:
        """Evaluate every member on `data` (columns, rows), giving (size, rows)."""
        return np.asarray(self.features.evaluate(data) - self.means[:, None])
