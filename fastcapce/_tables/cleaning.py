"""Checks on the columns of one sample: lengths, missing values, weights and groups."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from fastcapce import _checks
from fastcapce._noise.dependence import Dependence
from fastcapce._tables.disguises import warn_if_blank
from fastcapce._tables.groups import Groups, dependence_of, singleton_rows
from fastcapce._tables.labels import numbered, read_labels, renumbered
from fastcapce._tables.lazy import computed
from fastcapce._tables.lookup import require_one_index
from fastcapce._tables.roles import Unread
from fastcapce._tables.values import Labels, Values, missing_rows, read_values
from fastcapce._threads import for_each, spans
from fastcapce._types import Codes, Flags, Integers, Range

_WORTH_THREADS = 2**17  # Rows. A shorter column is scanned before a thread would wake.

_In = TypeVar("_In")
_Out = TypeVar("_Out")


@dataclass(frozen=True)
class Cleaned:
    """Columns of one length with nothing missing, by label."""

    values: dict[str, Values]
    ranges: dict[str, Range]  # For the numeric columns.
    count: int
    weights: NDArray[Any] | None
    clusters: Integers | None
    dependence: Dependence
    effects: list[Codes]
    groups: Groups
    n_dropped: int
    n_singletons: int


def clean(unread: Unread, drop: bool) -> Cleaned:
    """Read and check one sample's columns, and drop the rows that cannot be used."""
    grouping = unread.absorb | unread.clusters
    columns = dict(zip(unread.columns, computed(list(unread.columns.values())), strict=True))
    values = {
        label: (read_labels if label in grouping else read_values)(label, column)
        for label, column in columns.items()
    }
    count = _common_length(values)
    require_one_index(list(columns.items()))
    ranges = _ranges(values)
    weights, weights_name = next(iter(unread.weights.items()), (None, None))
    unusable, n_dropped = _unusable_rows(values, ranges, weights, drop)
    first = _first_copies({label: values[label] for label in grouping})
    for label in set(grouping) - set(first.values()):
        del values[label]
    _leave_out(values, unusable)
    for label in grouping:
        if isinstance(own := values.get(label), Labels):
            warn_if_blank(label, own)
    codes = _each(numbered, {label: values.pop(label) for label in set(first.values())}, count)
    n_singletons, effects = 0, [first[label] for label in unread.absorb]
    if effects and (alone := singleton_rows([codes[label] for label in effects])).any():
        if (n_singletons := int(alone.sum())) == len(alone):
            raise ValueError(
                f"0 of {n_singletons} rows are left: each is alone in a level of "
                f"{' or '.join(unread.absorb)}, or is once other such rows are gone."
            )
        _leave_out(values, alone)
        codes = _each(partial(renumbered, ~alone), codes, count)
    codes = {label: codes[first[label]] for label in grouping}
    if (left := _common_length(values)) < count:
        ranges = _ranges(values)
    absorbed, clusters = (
        tuple((name, codes[label][1]) for label, name in role.items())
        for role in (unread.absorb, unread.clusters)
    )
    return Cleaned(
        values,
        ranges,
        left,
        None if weights is None else np.asarray(values[weights]),
        *dependence_of({label: codes[label] for label in unread.clusters}),
        [codes[label][0] for label in unread.absorb],
        Groups(absorbed, clusters, weights_name),
        n_dropped,
        n_singletons,
    )


def require_values(label: str, values: Values, advice: str | None) -> Flags:
    """Refuse infinite values, and missing ones if there is `advice`. Return the missing rows."""
    if not isinstance(values, Labels) and (infinite := np.isinf(values)).any():
        raise ValueError(f"{label} has {_tally(infinite, 'infinite')}. Correct or remove them.")
    gaps = missing_rows(values)
    if advice is not None and gaps.any():
        raise ValueError(f"{label} has {_tally(gaps, 'missing')}. {advice}")
    return gaps


def _first_copies(columns: dict[str, Values]) -> dict[str, str]:
    """Name the first column that is the very same array as each, as units often are clusters."""
    seen: dict[object, str] = {}
    return {
        label: label
        if isinstance(own, Labels)
        else seen.setdefault((own.ctypes.data, own.strides, own.dtype), label)
        for label, own in columns.items()
    }


def _unusable_rows(
    values: dict[str, Values], ranges: dict[str, Range], weights: str | None, drop: bool
) -> tuple[Flags | None, int]:
    """Flag the rows with a missing value or no weight, and count the former."""
    gaps: Flags | None = None
    for label, column in values.items():
        if label not in ranges or not all(map(math.isfinite, ranges[label])):
            advice = None if drop else 'Remove them, or pass missing="drop".'
            found = require_values(label, column, advice)
            gaps = found if gaps is None else gaps | found
    n_missing = 0 if gaps is None else int(gaps.sum())
    if weights is not None and (zero := zero_weights(weights, values[weights])) is not None:
        gaps = zero if gaps is None else gaps | zero
    if gaps is not None and gaps.all():
        raise ValueError(
            f"0 of {len(gaps)} rows are left: {n_missing} have a missing value, and "
            f"{len(gaps) - n_missing} a weight of zero."
        )
    return gaps, n_missing


def _leave_out(values: dict[str, Values], rows: Flags | None) -> None:
    """Drop some rows, and let each column go at once, so that no two copies of all are held."""
    if rows is not None and rows.any():
        kept = ~rows
        _mapped(lambda label: values.update({label: values[label][kept]}), list(values), len(rows))


def _tally(rows: Flags, kind: str) -> str:
    count = int(rows.sum())
    return f"{count} {kind} value{'s' * (count > 1)} (first at row {int(rows.argmax())})"


def _common_length(values: dict[str, Values]) -> int:
    first = next(iter(values))
    count = len(values[first])
    for label, column in values.items():
        if len(column) != count:
            raise ValueError(f"{label} has {len(column)} rows, but {first} has {count}.")
    if count == 0:
        raise ValueError(f"{first} has 0 rows, and a fit needs at least {_checks.FEWEST_ROWS}.")
    return count


def _ranges(values: dict[str, Values]) -> dict[str, Range]:
    """Find each numeric column's range. NaN and infinity show up in it, at no cost in memory."""
    numeric = {label: own for label, own in values.items() if not isinstance(own, Labels)}
    found: list[list[Range]] = []

    def scan(span: slice) -> list[Range]:
        return [_range(column[span]) for column in numeric.values()]

    for_each(scan, spans(max(map(len, values.values())), _WORTH_THREADS), found.append)
    ends = np.reshape(found, (len(found), -1, 2))
    return dict(zip(numeric, map(_range, ends.swapaxes(0, 1)), strict=True))


def _range(values: NDArray[Any]) -> Range:
    return float(np.minimum.reduce(values, None)), float(np.maximum.reduce(values, None))


def _each(task: Callable[[_In], _Out], columns: dict[str, _In], count: int) -> dict[str, _Out]:
    return dict(zip(columns, _mapped(task, list(columns.values()), count), strict=True))


def _mapped(task: Callable[[_In], _Out], columns: list[_In], count: int) -> list[_Out]:
    """Run a task on each column of `count` rows, in threads if they are long."""
    if count < _WORTH_THREADS:
        return list(map(task, columns))
    found: list[_Out] = []
    for_each(task, columns, found.append)
    return found


def zero_weights(label: str, weights: Values) -> Flags | None:
    """Refuse weights that are negative or are not numbers, and flag any that are zero."""
    if isinstance(weights, Labels):
        raise ValueError(f"{label} must be numeric, but holds text or categories.")
    if weights.min() > 0:
        return None
    if (negative := weights < 0).any():
        raise ValueError(f"{label} has {_tally(negative, 'negative')}. Weights must be 0 or more.")
    return np.asarray(weights == 0)
