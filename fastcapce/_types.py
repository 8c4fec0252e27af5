"""Types that every stage shares."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Codes: TypeAlias = NDArray[np.int32]  # The numbers of labels, or of levels.
Flags: TypeAlias = NDArray[np.bool_]
Range: TypeAlias = tuple[float, float]  # The least value and the greatest.

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

Later: TypeAlias = Callable[[], _Item]  # Makes an item when it is first wanted.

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
