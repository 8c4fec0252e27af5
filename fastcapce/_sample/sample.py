"""A checked sample: its rows, and what is known about each column."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastcapce._sample.rows import Rows
from fastcapce._sample.variables import Variable
from fastcapce._threads import spans
from fastcapce._types import Floats

TREATMENT = 0
FEW_VALUES = 12


class Column(NamedTuple):
    """A numeric column's name, standardisation and range."""

    name: str
    center: float
    scale: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Sample:
    """One sample or two. Columns run: treatment, covariates, instruments, controls, outcome.

    `covariates`, `instruments` and `controls` list the columns in use, without redundant ones.
    """

    parts: tuple[Rows, ...]  # The treatment's sample first, the outcome's last.
    columns: tuple[Column, ...]
    variables: tuple[Variable, ...]  # The treatment, then the covariates: what a query supplies.
    covariates: tuple[int, ...]
    instruments: tuple[int, ...]
    controls: tuple[int, ...]
    covariance: Floats  # Of the columns, in the treatment's sample.
    conditional: bool
    n_dropped: tuple[int, ...]
    _levels: dict[int, Floats | None] = field(default_factory=dict)
    _sorted: dict[int, tuple[Floats, Floats | None]] = field(default_factory=dict)

    @property
    def outcome(self) -> int:
        """The outcome's column."""
        return len(self.columns) - 1

    @property
    def arguments(self) -> tuple[int, ...]:
        """The columns that the effect depends on."""
        return (TREATMENT, *self.covariates)

    @cached_property
    def n_queried(self) -> int:
        """The number of leading columns that a query supplies."""
        return sum(len(variable.column_names) for variable in self.variables)

    @property
    def size(self) -> int:
        """The number of different rows in the smaller sample."""
        return min(part.distinct for part in self.parts)

    @property
    def binary_instrument(self) -> bool:
        """Whether the instruments take only two values, and so cannot trace a curve."""
        return len(self.instruments) == 1 and self.cap(self.instruments[0], 2) == 1

    def levels(self, column: int) -> Floats | None:
        """Return a column's distinct values if they are few, or else None."""
        if column not in self._levels:
            self._levels[column] = self._find_levels(column)
        return self._levels[column]

    def cap(self, column: int, degree: int) -> int:
        """Lower `degree` to the highest that the column's distinct values can carry."""
        levels = self.levels(column)
        return degree if levels is None else min(degree, len(levels) - 1)

    def quantiles(self, column: int, probabilities: Floats) -> Floats:
        """Return weighted quantiles of the pilot rows, which are always values in the data."""
        if column not in self._sorted:
            pilot = self.parts[0].pilot
            values = np.asarray(pilot.columns[column], np.float64)
            if pilot.weights is None:
                self._sorted[column] = np.sort(values), None
            else:
                order = np.argsort(values)
                self._sorted[column] = values[order], np.cumsum(pilot.read_weights()[order])
        values, mass = self._sorted[column]
        # The margin settles exact ties the same way for weights as for repeated rows.
        targets = np.maximum(probabilities - 1e-10, 0)
        if mass is None:
            index = (targets * len(values)).astype(np.int64)
        else:
            index = np.searchsorted(mass, targets * mass[-1], side="right")
        found: Floats = values[index]
        return found

    def _find_levels(self, column: int) -> Floats | None:
        values = np.asarray(self.parts[0].columns[column])
        if len(set(values[:32].tolist())) > FEW_VALUES:
            return None
        found = np.empty(0)
        for span in spans(len(values), 2**16):
            found = np.union1d(found, values[span])
            if len(found) > FEW_VALUES:
                return None
        return found
