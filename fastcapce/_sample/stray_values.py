"""Values far from all the rest of a column, as codes for a missing value such as 99999 are."""

import re

import numpy as np

from fastcapce._noise.part import Part
from fastcapce._passes.describing import SmallestValues
from fastcapce._types import Floats, Range
from fastcapce._warnings import DataWarning, listed, warn

_MOST_CODES = 5  # Surveys keep a few, such as 997, 998 and 999.
_CODE = re.compile(r"-?9+\.?9*[5-9]|-9")
# How far a value must lie from the rest, in units of their whole range. Of 2,609 columns in public
# teaching data, these flag four that hold codes for missing values, and one skewed square.
_FAR, _FAR_FOR_A_CODE = 100.0, 1.5
_GLANCE = 64  # So many rows show that most columns have no gap, and spare a sort.
_SIDES = (0.1, 0.35), (0.65, 0.9)  # Shares of the range. A value in each rules out any wide gap.


def warn_of_strays(part: Part, column: int, label: str, span: Range, *, outcome: bool) -> None:
    """Warn of a few values at either end of a column that lie far from all the others."""
    low, high = span
    if high == low or part.pilot.lacks(column):
        return
    values = part.pilot.column(column)
    glanced = [(value - low) / (high - low) for value in values[:_GLANCE].tolist()]
    if all(any(start < place < end for place in glanced) for start, end in _SIDES):
        return
    seen = np.unique(np.append(values, span))
    if not len(_strays(seen)):
        return
    if not part.within_pilot:  # The other rows may fill the gap.
        ends = (SmallestValues(column, _MOST_CODES + 1, sign) for sign in (1, -1))
        seen = np.union1d(seen, np.concatenate([t.sign * part.source.run(t).values for t in ends]))
    strays = _strays(seen)
    # An outcome's one wild value shows in the standard errors, and a control may account for it.
    if len(strays) and not (outcome and all(_is_measured(own, values) for own in strays)):
        rest = np.setdiff1d(seen, strays)
        warn(
            f"{label} holds {listed(map(_text, strays))}, far from its other values, which run "
            f"from {rest[0]:g} to {rest[-1]:g}. That may ruin the fit. If it is a code for a "
            'missing value, replace it with NaN and pass missing="drop".',
            DataWarning,
        )


def _strays(values: Floats) -> Floats:
    """Return those of some ordered, distinct values that lie far out at one end or at both."""
    count, found = len(values), values[:0]
    for below in range(min(_MOST_CODES, count - 2) + 1):
        for above in range(min(_MOST_CODES, count - 2 - below) + 1):
            start, stop = below, count - 1 - above
            spread = values[stop] - values[start]
            if below and values[start] - values[start - 1] <= spread:
                continue
            if not (values[stop + 1] - values[stop] > spread if above else below):
                continue
            outer = np.r_[values[:start], values[stop + 1 :]]
            gaps = np.maximum(values[start] - outer, outer - values[stop])
            coded = np.array([bool(_CODE.fullmatch(_text(value))) for value in outer], bool)
            # Among a few values, only a code is out of place: the others may be a design's doses.
            far = np.where(coded, _FAR_FOR_A_CODE, _FAR if stop - start > _MOST_CODES else np.inf)
            if len(outer) > len(found) and (gaps > far * spread).all():
                found = outer
    return found


def _is_measured(value: float, values: Floats) -> bool:
    """Tell a value that is neither round nor repeated, as a code would be."""
    return bool(value % 1 and not _CODE.fullmatch(_text(value)) and np.sum(values == value) < 2)


def _text(value: float) -> str:
    return f"{value:.15g}"
