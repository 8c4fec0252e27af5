"""The first pass over a lazy table, which learns all that a fit must know of its columns."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from fastcapce._rows.census import Census
from fastcapce._rows.keys import KeyIndex
from fastcapce._rows.stream import Add
from fastcapce._tables.disguises import count_blanks, refuse_disguised
from fastcapce._tables.flaws import Flaws, ranges_of, unusable_rows
from fastcapce._tables.identifiers import is_number
from fastcapce._tables.scans import Read
from fastcapce._tables.values import Labels, Tally, Values
from fastcapce._tables.variables import too_many_labels
from fastcapce._types import Range
from fastcapce.kernels._hashing import Keys

_MOST_LABELS = 2**16  # Far past a category's limit. To count more, memory would follow the rows.


@dataclass(frozen=True)
class Usable:
    """The `count` usable rows of a batch, as in a `Read`; and the `flaws` of all its rows."""

    values: dict[str, Values]
    keys: dict[str, Keys]
    count: int
    ranges: dict[str, Range] | None  # Unless some rows were dropped.
    flaws: Flaws


@dataclass(frozen=True)
class Filter:
    """Drops the rows with a missing value, with no weight, or in an effect's `lone` levels."""

    weights: str | None
    lone: Mapping[str, KeyIndex]

    def __call__(self, read: Read) -> Usable:
        """Filter one batch."""
        _, values, keys = read
        gone, flaws = unusable_rows(values, ranges := ranges_of(values), self.weights)
        for label, levels in self.lone.items():
            alone = levels(keys[label]) >= 0
            gone = alone if gone is None else gone | alone
        if gone is None or not gone.any():
            return Usable(values, keys, flaws.n_rows, ranges, flaws)
        kept = np.flatnonzero(~gone)
        values = {label: own[kept] for label, own in values.items()}
        return Usable(
            values, {label: own[kept] for label, own in keys.items()}, len(kept), None, flaws
        )


@dataclass
class Survey:
    """What some usable rows hold, by label. That of later rows is added with `+=`."""

    flaws: Flaws = field(default_factory=Flaws)
    shares: Counter[int] = field(default_factory=Counter)  # The number of rows in each.
    ranges: dict[str, Range] = field(default_factory=dict)
    types: dict[str, np.dtype[Any]] = field(default_factory=dict)  # Wide enough for every batch.
    levels: dict[str, Counter[Any]] = field(default_factory=dict)
    declared: set[str] = field(default_factory=set)
    groups: dict[str, Census] = field(default_factory=dict)
    blanks: Counter[str] = field(default_factory=Counter)
    numeric: set[str] = field(default_factory=set)  # Some batch of these held only numbers.
    words: dict[str, Any] = field(default_factory=dict)  # Some batch held labels, such as these.

    @classmethod
    def of(cls, usable: Usable, share: int) -> Self:
        """Survey one batch."""
        survey = cls(usable.flaws, Counter({share: usable.count}))
        if not usable.count:  # A column with nothing in it has no type to speak of.
            return survey
        ranges = usable.ranges or ranges_of(usable.values)
        for label, values in usable.values.items():
            if label in usable.keys:
                survey._note_groups(label, values, usable.keys[label])
            elif isinstance(values, Labels):
                survey._note_labels(label, values.tally())
            else:
                survey.ranges[label], survey.types[label] = ranges[label], values.dtype
                survey.numeric.add(label)
        return survey

    def __iadd__(self, other: Self) -> Self:
        self.flaws += other.flaws
        self.shares += other.shares
        self.blanks += other.blanks
        self.declared |= other.declared
        self.numeric |= other.numeric
        self.words = other.words | self.words
        for label, (low, high) in other.ranges.items():
            least, greatest = self.ranges.get(label, (low, high))
            self.ranges[label] = min(low, least), max(high, greatest)
        for label, kind in other.types.items():
            self.types[label] = np.result_type(kind, self.types.get(label, kind))
        for label, counts in other.levels.items():
            self.levels.setdefault(label, Counter()).update(counts)
            self._require_few(label)
        for label, census in other.groups.items():
            if self.groups.setdefault(label, census) is not census:
                self.groups[label] += census
        return self

    @property
    def count(self) -> int:
        """The number of usable rows."""
        return self.shares.total()

    def tally(self, label: str) -> Tally:
        """Return that of a column of labels."""
        counts = self.levels[label]
        return Tally(tuple(counts), np.array(list(counts.values())), label in self.declared)

    def require_one_kind(self, labels: Iterable[str]) -> None:
        """Refuse a column of numbers in one partition and of labels in another."""
        for label in labels:
            if label in self.numeric and label in self.words:
                raise ValueError(
                    f"{label} holds numbers in some partitions, but in others text or categories, "
                    f"such as {self.words[label]!r}. Convert it to one type."
                )

    def _note_labels(self, label: str, tally: Tally) -> None:
        self.levels[label] = Counter(dict(zip(tally.levels, tally.counts.tolist(), strict=True)))
        self.words[label] = tally.levels[0]
        self.declared |= {label} if tally.declared else set()
        self._require_few(label)

    def _note_groups(self, label: str, values: Values, keys: Keys) -> None:
        self.groups[label] = Census(keys)
        if isinstance(values, Labels) and not all(map(is_number, values.levels)):
            self.blanks[label] = count_blanks(values)
            if not any(map(is_number, values.levels)):
                self.words[label] = values.levels[0]
        else:
            self.numeric.add(label)

    def _require_few(self, label: str) -> None:
        if len(self.levels[label]) > _MOST_LABELS:
            if label not in self.declared:
                refuse_disguised(label, self.tally(label), may_be_labels=False)
            raise too_many_labels(label, f"over {_MOST_LABELS:,} different labels")


def survey(filtered: Filter, share: int, reads: Iterable[Read], add: Add[Survey]) -> None:
    """Survey one share of a table."""
    add(Survey())
    for read in reads:
        add(Survey.of(filtered(read), share))
