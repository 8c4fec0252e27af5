"""Labels that are not what they seem: numbers or dates as text, and blanks for missing values."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastcapce._tables.values import Labels, Tally
from fastcapce._types import Flags
from fastcapce._warnings import DataWarning, listed, warn

_NUMBER = re.compile(r"\s*[-+−(]?[$€£¥]?\s*[.,]?\d[\d.,' ]*(e[-+]?\d+)?\s*[-%$€£¥)]?\s*", re.I)
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")
_GAP = re.compile(r"\W*(n\W?[ad]|nan|null|none|missing|unknown|\.[a-z]|#.*[!?])?\W*", re.I)
_NEARLY_ALL = 0.8  # The rest may be words for a missing value.
_SHORT = 2  # Characters.
_FEW_LABELS = 12  # A scale such as "1", "2", …, "5 or more" has no more numbers than this.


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
