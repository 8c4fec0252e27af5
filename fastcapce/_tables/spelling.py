"""A category's levels as text, so that any library's form of a level finds it."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fastcapce import _checks

_TRUTHS = {"False": "0", "True": "1", "false": "0", "true": "1"}
_MIDNIGHT = " 00:00:00"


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
