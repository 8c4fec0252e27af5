"""Values that a fit cannot use: missing and infinite ones, and weights of zero or less."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fastcapce._tables.values import Labels, Values, missing_rows
from fastcapce._threads import for_each, spans
from fastcapce._types import Flags, Range

WORTH_THREADS = 2**17  # Rows. A shorter column is scanned before a thread would wake.
_ADVICE = {"infinite": "Correct or remove them.", "negative": "Weights must be 0 or more."}


class _Flaw(NamedTuple):
    n_rows: int
    first: int


@dataclass
class Flaws:
    """What is wrong in `n_rows` rows, by label and kind. Later rows' are added with `+=`."""

    n_rows: int = 0
    n_missing: int = 0
    n_unusable: int = 0  # Those, and the rows of no weight.
    found: dict[tuple[str, str], _Flaw] = field(default_factory=dict)

    def __iadd__(self, other: Self) -> Self:
        for key, (count, first) in other.found.items():
            before, first = self.found.get(key, (0, self.n_rows + first))
            self.found[key] = _Flaw(before + count, first)
        self.n_rows += other.n_rows
        self.n_missing += other.n_missing
        self.n_unusable += other.n_unusable
        return self

    @property
    def fatal(self) -> bool:
        """Whether any flaw is worse than a missing value."""
        return any(kind != "missing" for _, kind in self.found)

    def note_values(self, label: str, values: Values) -> Flags:
        """Note a column's infinite values and its missing ones, and flag the latter."""
        if not isinstance(values, Labels):
            self._note(label, "infinite", np.isinf(values))
        self._note(label, "missing", gaps := missing_rows(values))
        return gaps

    def note_weights(self, label: str, weights: Values) -> Flags | None:
        """Refuse weights that are not numbers, note negative ones, and flag any that are zero."""
        if isinstance(weights, Labels):
            raise ValueError(f"{label} must be numeric, but holds text or categories.")
        if weights.min() > 0:
            return None
        self._note(label, "negative", weights < 0)
        return np.asarray(weights == 0)

    def refuse(self, labels: Iterable[str], if_missing: str | None) -> None:
        """Raise for the first flaw; for a missing value, only if there is advice on it."""
        advice = _ADVICE | ({} if if_missing is None else {"missing": if_missing})
        for label, kind in ((label, kind) for label in labels for kind in advice):
            if (label, kind) in self.found:
                count, first = self.found[label, kind]
                raise ValueError(
                    f"{label} has {count} {kind} value{'s' * (count > 1)} (first at row {first}). "
                    + advice[kind]
                )

    def refuse_for_fit(self, labels: Iterable[str], drop: bool) -> None:
        """Raise unless some rows are left, once any that may be dropped are gone."""
        self.refuse(labels, None if drop else 'Remove them, or pass missing="drop".')
        if self.n_unusable == self.n_rows:
            raise ValueError(
                f"0 of {self.n_rows} rows are left: {self.n_missing} have a missing value, and "
                f"{self.n_rows - self.n_missing} a weight of zero."
            )

    def _note(self, label: str, kind: str, rows: Flags) -> None:
        if rows.any():
            self.found[label, kind] = _Flaw(int(np.count_nonzero(rows)), int(rows.argmax()))


def unusable_rows(
    values: Mapping[str, Values], ranges: Mapping[str, Range], weights: str | None
) -> tuple[Flags | None, Flaws]:
    """Flag the rows with a missing value or no weight, and tell what is wrong with any."""
    gaps: Flags | None = None
    flaws = Flaws(max(map(len, values.values())))
    for label, column in values.items():
        if label not in ranges or not all(map(math.isfinite, ranges[label])):
            found = flaws.note_values(label, column)
            gaps = found if gaps is None else gaps | found
    flaws.n_missing = 0 if gaps is None else int(np.count_nonzero(gaps))
    if weights is not None and (zero := flaws.note_weights(weights, values[weights])) is not None:
        gaps = zero if gaps is None else gaps | zero
    flaws.n_unusable = 0 if gaps is None else int(np.count_nonzero(gaps))
    return gaps if flaws.n_unusable else None, flaws


def require_values(label: str, values: Values, advice: str) -> None:
    """Refuse infinite values, and with some `advice`, missing ones."""
    (flaws := Flaws()).note_values(label, values)
    flaws.refuse([label], advice)


def zero_weights(label: str, weights: Values) -> Flags | None:
    """Refuse weights that are negative or are not numbers, and flag any that are zero."""
    zero = (flaws := Flaws()).note_weights(label, weights)
    flaws.refuse([label], None)
    return zero


def ranges_of(values: Mapping[str, Values]) -> dict[str, Range]:
    """Find each numeric column's range. NaN and infinity show up in it, at no cost in memory."""
    numeric = {label: own for label, own in values.items() if not isinstance(own, Labels)}
    found: list[list[Range]] = []

    def scan(span: slice) -> list[Range]:
        return [_range(column[span]) for column in numeric.values()]

    for_each(scan, spans(max(map(len, values.values())), WORTH_THREADS), found.append)
    ends = np.reshape(found, (len(found), -1, 2))
    return dict(zip(numeric, map(_range, ends.swapaxes(0, 1)), strict=True))


def _range(values: NDArray[Any]) -> Range:
    return float(np.minimum.reduce(values, None)), float(np.maximum.reduce(values, None))
