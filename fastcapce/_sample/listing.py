"""The names and roles of the rows' columns, and then of the indicators of coded categories."""

from typing import NamedTuple

from fastcapce._features.products import Feature
from fastcapce._noise.by_sample import TREATMENT_SAMPLE
from fastcapce._rows.columns import OUTCOME
from fastcapce._sample.linear import indicators
from fastcapce._sample.screening import Description, describe
from fastcapce._tables.coding import Coded
from fastcapce._tables.variables import Variable


class Listed(NamedTuple):
    """Columns, and their `order` as given, with each column of codes spelled out."""

    names: list[str]
    roles: list[str]
    order: list[int]
    indicators: list[Feature]

    @classmethod
    def of_columns(cls, coded: Coded) -> "Listed":
        """List the columns of some coded tables."""
        held, spelled = list[tuple[str, str]](), list[tuple[str, str]]()
        order, steps, width = list[int](), list[Feature](), len(coded.ranges.treatment)
        for variable in coded.variables:
            own = [(name, variable.role) for name in variable.column_names]
            if isinstance(variable, Variable) and variable.coded:
                order += range(width + len(steps), width + len(steps) + len(own))
                steps += indicators(len(held), len(own))
                held.append((variable.name, variable.role))
                spelled += own
            else:
                order += range(len(held), len(held) + len(own))
                held += own
        names, roles = map(list, zip(*held, *spelled, strict=True))
        return cls(names, roles, order, steps)

    @property
    def labels(self) -> list[str]:
        """How messages refer to each."""
        return [f"{role} {name!r}" for role, name in zip(self.roles, self.names, strict=True)]

    @property
    def outcome(self) -> int:
        """The outcome's place."""
        return self.order[OUTCOME]

    def of(self, role: str) -> list[int]:
        """Return the places of one role's columns."""
        return [j for j in self.order if self.roles[j] == role]

    def describe(self, coded: Coded, sample: int = TREATMENT_SAMPLE) -> Description:
        """Return their means and covariance in one sample."""
        return describe(
            coded.noise.parts[sample], coded.ranges[sample], self.indicators, self.order
        )
