"""Checks on the columns of one sample: lengths, missing values, weights and clusters."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastcapce import _checks
from fastcapce._noise.dependence import Clusters, Dependence, Independent
from fastcapce._tables.lookup import require_one_index
from fastcapce._tables.values import Labels, Values, missing_rows, read_values
from fastcapce._threads import for_each
from fastcapce._types import Flags, Integers, Range

_WORTH_THREADS = 2**17  # Rows. A shorter column is scanned before a thread would wake.


@dataclass(frozen=True)
class Cleaned:
    """Columns of one length with nothing missing, by label."""

    values: dict[str, Values]
    ranges: dict[str, Range]  # For the numeric columns.
    count: int
    weights: NDArray[Any] | None
    clusters: Integers | None
    dependence: Dependence
    n_dropped: int


def clean(
    columns: dict[str, Any], weights: str | None, clusters: str | None, drop: bool
) -> Cleaned:
    """Read and check `columns`, in which `weights` and `clusters` are the labels of those roles."""
    values = {
        label: read_values(label, column, identifiers=label == clusters)
        for label, column in columns.items()
    }
    count = _common_length(values)
    require_one_index(list(columns.items()))
    ranges = _ranges(values)
    gaps: Flags | None = None
    for label, column in values.items():
        if label not in ranges or not all(map(math.isfinite, ranges[label])):
            advice = None if drop else 'Remove them, or pass missing="drop".'
            found = require_values(label, column, advice)
            gaps = found if gaps is None else gaps | found
    n_dropped = 0 if gaps is None else int(gaps.sum())
    if weights is not None and (zero := _zero_weights(weights, values[weights])) is not None:
        gaps = zero if gaps is None else gaps | zero
    if gaps is not None and gaps.any():
        if gaps.all():
            raise ValueError(
                f"0 of {count} rows are left: {n_dropped} have a missing value, and "
                f"{count - n_dropped} a weight of zero."
            )
        values = {label: column[~gaps] for label, column in values.items()}
        count, ranges = count - int(gaps.sum()), _ranges(values)
    codes, dependence = (None, Independent()) if clusters is None else _clusters(clusters, values)
    weighting = None if weights is None else np.asarray(values[weights])
    return Cleaned(values, ranges, count, weighting, codes, dependence, n_dropped)


def require_values(label: str, values: Values, advice: str | None) -> Flags:
    """Refuse infinite values, and missing ones if there is `advice`. Return the missing rows."""
    if not isinstance(values, Labels) and (infinite := np.isinf(values)).any():
        raise ValueError(f"{label} has {_tally(infinite, 'infinite')}. Correct or remove them.")
    gaps = missing_rows(values)
    if advice is not None and gaps.any():
        raise ValueError(f"{label} has {_tally(gaps, 'missing')}. {advice}")
    return gaps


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
    numeric = [item for item in values.items() if not isinstance(item[1], Labels)]

    def measure(item: tuple[str, Any]) -> tuple[str, Range]:
        label, column = item
        return label, (float(np.minimum.reduce(column)), float(np.maximum.reduce(column)))

    if all(len(column) < _WORTH_THREADS for column in values.values()):
        return dict(map(measure, numeric))
    ranges: list[tuple[str, Range]] = []
    for_each(measure, numeric, ranges.append)
    return dict(ranges)


def _zero_weights(label: str, weights: Values) -> Flags | None:
    if isinstance(weights, Labels):
        raise ValueError(f"{label} must be numeric, but holds text or categories.")
    if weights.min() > 0:
        return None
    if (negative := weights < 0).any():
        raise ValueError(f"{label} has {_tally(negative, 'negative')}. Weights must be 0 or more.")
    return np.asarray(weights == 0)


def _clusters(label: str, values: dict[str, Values]) -> tuple[Integers, Clusters]:
    """Code clusters by first appearance, so that a bootstrap ignores how they are spelled."""
    column = values[label]
    keys = column.codes if isinstance(column, Labels) else column
    _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
    clusters = Clusters.checked(label, len(first))
    return np.argsort(np.argsort(first))[codes].astype(np.int64), clusters
