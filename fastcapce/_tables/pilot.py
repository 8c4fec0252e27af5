"""Choosing a large sample's pilot by the rows' values, so that any order of them gives the same."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastcapce._rows.keys import FINEST, RowKeys, Ruler
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import PILOT_ROWS
from fastcapce._tables.cleaning import Cleaned
from fastcapce._tables.values import Labels
from fastcapce._threads import for_each, spans, threads
from fastcapce._types import Integers
from fastcapce.kernels._hashing import Keys, n_different, part_copies

_ROLES = ("treatment", "instrument", "covariate", "outcome")
_SPARE = 0.04  # Five standard deviations of the number of rows that chance draws.
_ROWS_AT_ONCE = 2**16
_SLOTS_PER_ROW, _MOST_SLOTS = 4, 2**21  # They tell half a million different rows apart, in 24 MB.
_NARROWEST = 1e-290  # Of a range whose steps are still floats.


def choose_pilot(table: Cleaned, roles: Mapping[str, str]) -> Integers | None:
    """Return the places of the rows with the least keys, or None if the pilot is all the rows.

    `roles` gives each variable's by its label. The outcome is left out of the keys if the others
    tell the rows apart, so that adding a control's effect to it changes nothing.
    """
    if table.count <= PILOT_ROWS:
        return None
    share = min((1 + _SPARE) * PILOT_ROWS / table.count, 1.0)
    fewest, most = ((1 + side * _SPARE) * share * table.count for side in (-1, 1))
    numeric = [label for label in roles if table.ranges.get(label, (0, 1)) != (0, 1)]
    for count in (len(_ROLES) - 1, len(_ROLES)):
        used = (label for label in numeric if roles[label] in _ROLES[:count])
        rows, rulers = _measured(table, {label: _ROLES.index(roles[label]) for label in used})
        keys_of = RowKeys(rulers) if count == len(_ROLES) else RowKeys.coarse(rulers, table.count)
        places, keys = _drawn(rows, keys_of, share)
        if fewest < n_different(keys) <= len(keys) < most:
            break
    else:
        places, keys = _drawn_among_copies(table, share)
    if len(keys) <= PILOT_ROWS:
        return places
    return np.compress(keys < np.partition(keys, PILOT_ROWS)[PILOT_ROWS], places)


def _drawn_among_copies(table: Cleaned, share: float) -> tuple[Integers, Keys]:
    """Hash every column, and give each copy of a row its own chance."""
    rows, rulers = _measured(table, dict.fromkeys(table.values))
    slots = min(2 ** (_SLOTS_PER_ROW * table.count).bit_length(), _MOST_SLOTS)
    known, counts = np.zeros(slots, np.uint64), np.zeros(slots, np.uint32)

    def keys_of(some: Rows) -> Keys:
        part_copies(keys := RowKeys(rulers)(some), known, counts)
        return keys

    with threads(1):
        return _drawn(rows, keys_of, share)


def _drawn(rows: Rows, keys_of: Callable[[Rows], Keys], share: float) -> tuple[Integers, Keys]:
    """Return the places and the keys of about some `share` of the rows."""
    cut, found = np.uint64(min(int(share * 2**64), 2**64 - 1)), list[tuple[Integers, Keys]]()
    room = 2 * PILOT_ROWS

    def draw(span: slice) -> tuple[Integers, Keys]:
        keys = keys_of(rows.take(span))
        drawn = np.flatnonzero(keys <= cut)
        return drawn + span.start, keys[drawn]

    def keep(drawn: tuple[Integers, Keys]) -> None:
        nonlocal room
        if room > 0:  # Any more are copies, which would fill the memory.
            found.append(drawn)
            room -= len(drawn[0])

    for_each(draw, spans(rows.count, _ROWS_AT_ONCE), keep)
    places, keys = map(np.concatenate, zip(*found, strict=True))
    return places, keys


def _measured(table: Cleaned, salts: Mapping[str, int | None]) -> tuple[Rows, tuple[Ruler, ...]]:
    """Return some columns, with rulers that no unit, name or order of columns changes.

    One that has no salt is told from the others by where its mean lies.
    """
    columns, rulers = list[NDArray[Any]](), []
    for label, salt in salts.items():
        if isinstance(values := table.values[label], Labels):  # A level is known by its count.
            sizes = np.unique(values.counts[values.counts > 0])
            ranks = np.searchsorted(sizes, values.counts).astype(np.min_scalar_type(len(sizes)))
            values, (low, high) = ranks[values.codes], (0.0, len(sizes) - 1.0)
        else:
            low, high = table.ranges[label]
        if _NARROWEST < high - low < 1 / _NARROWEST:
            if salt is None:
                salt = round((values.mean(dtype=np.float64) - low) / (high - low) * FINEST)
            rulers.append(Ruler(len(columns), low, high, abs(salt)))
            columns.append(values)
    return Rows(tuple(columns), table.count), tuple(rulers)
