"""Named variables, and their coding as numeric columns."""

import itertools
import numbers
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastcapce import _checks
from fastcapce._data.flaws import (
    count_blanks,
    refuse_disguised,
    warn_if_blank,
    warn_if_misspelled,
    warn_if_partly_labelled,
)
from fastcapce._data.values import Labels, Tally, Values
from fastcapce._warnings import DataWarning, warn

_TRUTHS = {"False": "0", "True": "1", "false": "0", "true": "1"}
_MIDNIGHT = " 00:00:00"

_FEW_LEVELS = 4  # A control with so few levels is quicker as indicators than as codes.
_MANY_LEVELS = 100  # Their columns slow a fit enough for the user to want to know why.
# Labels with fewer rows each are identifiers, unless they are as few as a category's often are.
_ROWS_PER_LEVEL, _ALWAYS_ALLOWED = 3, 20


def spelled(level: Any) -> str:
    """Spell a level so that 2 and 2.0 are one category."""
    if isinstance(level, bytes):
        return level.decode(errors="replace")
    if isinstance(level, float | np.floating) and float(level).is_integer():
        return str(int(level))
    return str(level)


def positions(label: str, found: Sequence[Any], levels: Sequence[str]) -> list[int]:
    """Return the place of each of some values among the `levels`."""
    places, texts = {level: i for i, level in enumerate(levels)}, list(map(spelled, found))
    if not places.keys() >= set(texts):
        counts = Counter(map(_loosely, levels))
        loose = {key: i for level, i in places.items() if counts[key := _loosely(level)] == 1}
        for text in (text for text in texts if text not in places):
            if _loosely(text) not in loose:
                raise ValueError(f"{label}: {_checks.unknown('category', text, levels)}")
            places[text] = loose[_loosely(text)]
    return [places[text] for text in texts]


def _loosely(text: str) -> str:
    """Make True and 1 the same; a date and its midnight; and a fraction in any precision."""
    with suppress(ValueError), np.errstate(over="ignore"):
        if not float(text).is_integer():
            return str(np.float32(text))
    return _TRUTHS.get(text, text.removesuffix(_MIDNIGHT))


@dataclass(frozen=True)
class Variable:
    """One of the user's columns. A categorical one is an indicator for each level but the first."""

    role: str
    name: str
    alias: str | None = None  # Its name by position (x, w, w1, …) if it was given as a value.
    levels: tuple[str, ...] | None = None

    @property
    def label(self) -> str:
        """How messages refer to it."""
        return f"{self.role} {self.name!r}"

    @property
    def column_names(self) -> list[str]:
        """The names of its numeric columns."""
        if self.levels is None:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[1:] or self.levels]

    @property
    def coded(self) -> bool:
        """Whether the rows hold its levels' numbers, in one column, and not its indicators."""
        return self.role == "control" and len(self.levels or ()) > _FEW_LEVELS

    @property
    def bytes_per_row(self) -> int:
        """The memory that its coding takes."""
        return 0 if self.levels is None or self.coded else len(self.column_names)

    def learn(self, values: Tally | None) -> "Variable":
        """Fix the levels of a column of labels, after checking that they are categories."""
        if values is None or self.role in ("treatment", "outcome"):
            return self
        if not values.declared:
            refuse_disguised(self.label, values, may_be_labels=True)
        used, n_rows = values.levels, values.n_rows
        if len(used) > min(_checks.MAX_LEVELS, max(_ALWAYS_ALLOWED, n_rows / _ROWS_PER_LEVEL)):
            raise too_many_labels(self.label, f"{len(used):,} different labels in {n_rows:,} rows")
        warn_if_partly_labelled(self.label, used)
        warn_if_misspelled(self.label, used)
        warn_if_blank(self.label, count_blanks(values), n_rows)
        if len(used) > _MANY_LEVELS:
            warn(f"{self.label} has {len(used)} categories, and each takes a column.", DataWarning)
        numeric = all(isinstance(level, numbers.Real) for level in used)
        ordered = map(spelled, sorted(used, key=float if numeric else spelled))
        return Variable(self.role, self.name, self.alias, tuple(dict.fromkeys(ordered)))

    def encode(self, values: Values, only: str | None = None) -> list[NDArray[Any]]:
        """Return the columns that the rows hold, or that of `only` one level. None is missing."""
        if self.levels is None:
            return [self._numbers(values)]
        if isinstance(values, Labels):
            used, codes, size = np.flatnonzero(values.counts), values.codes, len(values.levels)
            found: Sequence[Any] = [values.levels[code] for code in used]
        else:
            distinct, codes = np.unique(values, return_inverse=True)
            used, found, size = np.arange(len(distinct)), distinct.tolist(), len(distinct)
        places = np.zeros(size, np.min_scalar_type(len(self.levels)))
        places[used] = positions(self.label, found, self.levels)
        known = places.take(codes)
        if self.coded:
            return [known]
        wanted = range(1, max(len(self.levels), 2)) if only is None else [self.levels.index(only)]
        return [known == index for index in wanted]

    def check(self, values: Tally | None) -> None:
        """Refuse labels that this variable cannot code: text for a number, or a new category."""
        if values is None:
            return
        if self.levels is not None:
            positions(self.label, values.levels, self.levels)
        elif words := [level for level in values.levels if not isinstance(level, numbers.Real)]:
            refuse_disguised(self.label, values, may_be_labels=False)
            raise ValueError(f"{self.label} must be numeric, but holds text such as {words[0]!r}.")

    def _numbers(self, values: Values) -> NDArray[Any]:
        if not isinstance(values, Labels):
            return values
        self.check(tally := values.tally())
        numeric = np.zeros(len(values.levels))
        numeric[values.counts > 0] = tally.levels
        return numeric[values.codes]


def columns_of(variables: Sequence[Variable]) -> list[tuple[int, ...]]:
    """Return the places of each variable's numeric columns, if those stand side by side."""
    ends = itertools.accumulate((len(own.column_names) for own in variables), initial=0)
    return [tuple(range(*pair)) for pair in itertools.pairwise(ends)]


def too_many_labels(label: str, found: str) -> ValueError:
    """Return the error for a column with more labels than a category may have."""
    return ValueError(
        f"{label} has {found}; the limit is {_checks.MAX_LEVELS:,}, or a third of the rows. Group "
        "them, or, if it is an identifier, pass it as clusters or absorb."
    )
