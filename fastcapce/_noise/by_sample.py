"""A value for each of one sample or two."""

from collections.abc import Callable
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Where the treatment's sample and the outcome's stand. With one sample they are the same.
TREATMENT_SAMPLE, OUTCOME_SAMPLE = 0, -1


class BySample(tuple[_Item, ...]):
    """One item, or one for the treatment's sample and then one for the outcome's."""

    __slots__ = ()

    @property
    def treatment(self) -> _Item:
        """The item of the sample that holds the treatment."""
        return self[TREATMENT_SAMPLE]

    @property
    def outcome(self) -> _Item:
        """The item of the sample that holds the outcome."""
        return self[OUTCOME_SAMPLE]

    def map(self, function: Callable[[_Item], _Result]) -> "BySample[_Result]":
        """Apply a function to each item."""
        return BySample(map(function, self))
