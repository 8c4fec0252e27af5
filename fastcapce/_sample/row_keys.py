"""Which of a sample's columns tell its rows apart, for folds and for landmarks."""

from collections.abc import Sequence

from fastcapce._noise.part import Part
from fastcapce._rows.columns import Column
from fastcapce._rows.keys import RowKeys, Ruler
from fastcapce._types import Floats
from fastcapce.kernels._hashing import n_different

_MOSTLY_DISTINCT = 0.95  # Of the rows. The few that share a key then share a fold, and do no harm.


def row_keys(
    part: Part, columns: Sequence[Column], with_treatment: Floats, ranked: Sequence[int]
) -> RowKeys:
    """Hash some `ranked` columns, and the outcome too if they are not enough.

    Each is measured from the end with the lower treatment, as labels decide which of a pair is 1.
    """

    def rulers(used: Sequence[int]) -> tuple[Ruler, ...]:
        found = []
        for salt, j in enumerate(j for j in used if not part.pilot.lacks(j)):
            start, end = sorted(columns[j].bounds, reverse=bool(with_treatment[j] < 0))
            found.append(Ruler(j, start, end, salt))
        return tuple(found)

    for keys in (RowKeys.coarse(rulers(ranked), part.count), RowKeys(rulers(ranked))):
        if n_different(keys(part.pilot)) > _MOSTLY_DISTINCT * part.pilot.count:
            return keys
    return RowKeys(rulers([*ranked, len(columns) - 1]))
