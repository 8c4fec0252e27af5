"""Values that a fit cannot use, or that are not what they seem.

Those are missing and infinite values, weights of zero or less, and numbers or dates given as text.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fastcapce._data.values import Labels, Tally, Values, missing_rows
from fastcapce._threads import for_each, spans
from fastcapce._types import Flags, Range
from fastcapce._warnings import DataWarning, listed, warn

WORTH_THREADS = 2**17  # Rows. A shorter column is scanned before a thread would wake.
_ADVICE = {"infinite": "Correct or remove them.", "negative": "Weights must be 0 or more."}

_NUMBER = re.compile(r"\s*[-+−(]?[$€£¥]?\s*[.,]?\d[\d.,' ]*(e[-+]?\d+)?\s*[-%$€£¥)]?\s*", re.I)
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")
_GAP = re.compile(r"\W*(n\W?[ad]|nan|null|none|missing|unknown|\.[a-z]|#.*[!?])?\W*", re.I)
_NEARLY_ALL = 0.8  # The rest may be words for a missing value.
_SHORT = 2  # Characters.
_FEW_LABELS = 12  # A scale such as "1", "2", …, "5 or more" has no more numbers than this.


class _Flaw(NamedTuple):
    n_rows: int
    first: int


@dataclass
class Flaws:
    """What is wrong in `n_rows` rows, by label and kind. Later rows' are added with `+=`."""

    n_rows: int = 0
    n_missing: int = 0
    n_unusable: int = 0  # The rows that have a missing value, or no weight.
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
    if len(found) == 1:
        return dict(zip(numeric, *found, strict=True))
    ends = np.reshape(found, (len(found), -1, 2))
    return dict(zip(numeric, map(_range, ends.swapaxes(0, 1)), strict=True))


def _range(values: NDArray[Any]) -> Range:
    return float(np.minimum.reduce(values, None)), float(np.maximum.reduce(values, None))


def refuse_disguised(label: str, values: Tally, *, may_be_labels: bool) -> None:
    """Refuse text that is numbers or dates: in nearly all its rows, or all but for its gaps."""
    for kind, pattern in (("dates", _DATE), ("numbers", _NUMBER)):
        if not (matches := _matching(pattern, values.levels)).any():
            continue
        words = ~matches
        if (
            values.counts[matches].sum() >= _NEARLY_ALL * values.n_rows
            or matches.sum() > max(_FEW_LABELS, _NEARLY_ALL * len(matches))
            or _matching(_GAP, values.levels)[words].all()
        ):
            beside = f", beside {_some(values.levels, words)}" * bool(words.any())
            way = ", or to a categorical type if they are labels" * may_be_labels
            example = str(values.levels[int(matches.argmax())])
            raise ValueError(
                f"{label} holds {kind} stored as text, such as {example!r}{beside}. "
                f"Convert it to numbers{way}."
            )


def require_two_words(label: str, levels: Sequence[Any]) -> None:
    """Refuse a treatment of two labels, if one is blank or a number. It is no yes or no."""
    odd = _matching(_NUMBER, levels) | [not str(level).strip() for level in levels]
    if odd.any():
        raise ValueError(
            f"{label} must be numeric or two words, but holds {_some(levels, np.ones(2, bool))}."
        )


def warn_if_partly_labelled(label: str, levels: Sequence[Any]) -> None:
    """Warn of numbers that became categories because a file gave a few of them names."""
    numbers = _matching(_NUMBER, levels)
    typed = not all(isinstance(level, str) for level in levels)
    if not numbers.all() and numbers.sum() > max((~numbers).sum(), 0 if typed else _FEW_LABELS):
        warn(
            f"{label} is taken as {len(levels)} categories, but they are mostly numbers, beside "
            f"{_some(levels, ~numbers)}. If it is a quantity, convert it to numbers: read it with "
            "convert_categoricals=False, or replace those labels and use pd.to_numeric.",
            DataWarning,
        )


def warn_if_misspelled(label: str, levels: Sequence[Any]) -> None:
    """Warn of two categories that look like one, typed in two ways."""
    seen: dict[str, str] = {}
    for level in (own for own in levels if isinstance(own, str)):
        plain = " ".join(unicodedata.normalize("NFKC", level).split())
        # Short codes often differ by case alone, as in a genotype.
        key = plain.casefold().rstrip(".") if len(plain) > _SHORT else plain
        if (first := seen.setdefault(key, level)) != level:
            warn(
                f"{label} has the categories {first!a} and {level!a}, which differ only in case, "
                "spacing or the like. If they are one, spell them the same.",
                DataWarning,
            )
            return


def count_blanks(values: Labels | Tally) -> int:
    """Count the rows with a label of no characters, as Stata and SPSS store missing text."""
    blank = [i for i, own in enumerate(values.levels) if isinstance(own, str) and not own.strip()]
    return int(values.counts[blank].sum()) if blank else 0


def warn_if_blank(label: str, count: int, n_rows: int) -> None:
    """Warn if there is any `count` of those."""
    if count:
        warn(
            f"{label} has a blank label in {count:,} of {n_rows:,} rows, which count as one "
            'group. If they are missing, replace the blanks with None and pass missing="drop".',
            DataWarning,
        )


def _matching(pattern: re.Pattern[str], levels: Sequence[Any]) -> Flags:
    return np.array([bool(pattern.fullmatch(str(level))) for level in levels], bool)


def _some(levels: Sequence[Any], chosen: Flags) -> str:
    return listed(repr(levels[i]) for i in np.flatnonzero(chosen).tolist())
