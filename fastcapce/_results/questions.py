"""A question is some linear functions of a fit's coefficients, with their answers and bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from fastcapce import _checks
from fastcapce._features.products import Features
from fastcapce._inference.uncertainty import OVERFLOW, Uncertainty
from fastcapce._rows.rows import Rows
from fastcapce._threads import for_each
from fastcapce._types import Floats

# Takes a span of the rows to the variances, if any, that their answers have on top.
Doubts: TypeAlias = Callable[[slice], Floats | None]


@dataclass(frozen=True, eq=False)
class Question:
    """`coef @ features` on some `rows`, or that `less` the same on others.

    Text in place of the coefficients' `uncertainty` says why they have none. The methods work in
    blocks, so their memory does not grow with the rows.
    """

    features: Features
    coef: Floats
    uncertainty: Uncertainty | str
    doubts: Doubts
    rows: Rows
    less: Rows | None = None

    def values(self) -> Floats:
        """Answer for each row."""
        out = np.empty(self.rows.count)

        def fill(span: slice) -> None:
            out[span] = self._difference(lambda data: self.features.values(data, self.coef), span)

        for_each(fill, self.features.chunks(len(out)))
        return _finite(out)

    def bounds(self, alpha: float, uniform: bool = False) -> tuple[Floats, Floats]:
        """Bound the answer for each row, or for all of them at once."""
        alpha, uncertainty = _checks.fraction("alpha", alpha), self._measured()
        critical, chunks = None, self._chunks()
        if uniform:
            critical = uncertainty.critical_value(map(self._gradients, chunks), alpha)
        out = np.empty((2, self.rows.count))

        def fill(span: slice) -> None:
            gradients = self._gradients(span)
            out[:, span] = uncertainty.interval(gradients, alpha, critical, self.doubts(span))

        for_each(fill, chunks)
        lower, upper = out
        return lower, upper

    def errors(self) -> Floats:
        """Return each answer's standard error."""
        return self._each(lambda span: self._measured().errors(self._gradients(span)))

    def p_values(self, null: float) -> Floats:
        """Test each answer against a `null` value."""
        test = self._measured().p_values
        return self._each(lambda span: test(self._gradients(span), self.doubts(span), null))

    def _each(self, task: Callable[[slice], Floats]) -> Floats:
        pieces = [np.zeros(0)]
        for_each(task, self._chunks(), pieces.append)
        return np.concatenate(pieces)

    def _measured(self) -> Uncertainty:
        if isinstance(self.uncertainty, str):
            raise ValueError(self.uncertainty)
        return self.uncertainty

    def _chunks(self) -> list[slice]:
        stored = len(self.features) + len(self._measured().corrected_root)
        return self.features.chunks(self.rows.count, stored=stored)

    def _gradients(self, span: slice) -> Floats:
        return _finite(self._difference(self.features.evaluate, span))

    def _difference(self, function: Callable[[Floats], Floats], span: slice) -> Floats:
        result = function(self.rows.read(span))
        if self.less is not None:
            result -= function(self.less.read(span))
        return result


def _finite(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        raise ValueError(OVERFLOW)
    return values
