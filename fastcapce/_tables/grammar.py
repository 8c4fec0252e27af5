"""The grammar of terms such as "educ*IQ^2". They are matched against names, never evaluated."""

import re

from fastcapce import _checks

OPERATORS = frozenset("*:^[")  # A term that is more than one name has one of these.
_POWER = re.compile(r"\s*(?:\^|\*\*)\s*([0-9]{1,9})")
_NEXT = re.compile(r"\s*(?:[*:]\s*|\Z)")
_WORD = re.compile(r"[^*:^]*")
_LONGEST = 2_000  # Characters. Matching names costs their number times the length.
_SYNTAX = 'A term is "1", or a product of names with whole powers, such as "x*w^2"'


def parse_factors(text: str, names: list[str]) -> list[tuple[str, int]]:
    """Split a term into (name, power) factors. Names may hold any character; the longest wins."""
    if len(text) > _LONGEST:
        raise ValueError(f"a term has {len(text):,} characters; the limit is {_LONGEST:,}.")
    if text.strip() == "1":
        return []
    factors: list[tuple[str, int]] = []
    position = 0 if text.startswith(tuple(names)) else len(text) - len(text.lstrip())
    while True:
        for name in sorted(names, key=len, reverse=True):
            if text.startswith(name, position):
                power = _POWER.match(text, position + len(name))
                if end := _NEXT.match(text, power.end() if power else position + len(name)):
                    break
        else:
            raise _unreadable(text, position, names)
        factors.append((name, int(power.group(1)) if power else 1))
        if not end.group().strip():
            return factors
        position = end.end()


def _unreadable(text: str, position: int, names: list[str]) -> ValueError:
    found = _WORD.match(text, position)
    word = found.group().strip() if found else ""
    if word and word not in names:
        return ValueError(f"in term {text!r}: {_checks.unknown('name', word, names)} {_SYNTAX}.")
    return ValueError(f"cannot read term {text!r} from character {position + 1}. {_SYNTAX}.")
