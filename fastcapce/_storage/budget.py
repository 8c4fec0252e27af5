"""A bound on what reading a file may cost, in proportion to its size.

Records and arrays are stored once and named by number. A small file could name a large one
thousands of times, so each mention is charged in full.
"""

import math
from collections.abc import Sequence
from typing import Any

_FAMILIES = ("polynomials", "splines", "sections")  # Many features share one, at no further cost.
_NUMBER_BYTES = 8


def require_proportionate(document: dict[str, Any], n_bytes: int) -> None:
    """Refuse a document whose values, written out in full, would outnumber its file's bytes.

    The library's own models have at most one value for every eight.
    """
    sizes: list[int] = []
    numbers = 0

    def measure(value: Any) -> int:
        nonlocal numbers
        match value:
            case {"record": number}:
                return int(sizes[number])
            case {"array": [_, shape, *_]}:
                numbers += math.prod(_lengths(shape))
                _require(_NUMBER_BYTES * numbers <= n_bytes)
                # An empty array holds nothing, but loops and results still follow its other sides.
                return math.prod(max(length, 1) for length in shape)
            case dict():
                return 1 + sum(map(measure, value.values()))
            case list():
                return 1 + sum(map(measure, value))
            case str():
                return 1 + len(value) // _NUMBER_BYTES
        return 1

    for name, content in document["records"]:
        size = measure(content)
        _require(size <= n_bytes)
        sizes.append(1 if name in _FAMILIES else size)
    _require(measure([document["parameters"], document["fitted"]]) <= n_bytes)


def _lengths(shape: Any) -> Sequence[int]:
    if len(shape) > 3 or not all(type(length) is int and length >= 0 for length in shape):
        raise ValueError("there is a fault in an array's shape")
    return list(shape)


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("it describes far more than it holds")
