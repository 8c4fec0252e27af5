"""Reading terms such as "educ*IQ^2". They are matched against known names, never evaluated."""

import itertools
import re
from collections import Counter

from fastcapce import _checks
from fastcapce._features.monomials import Monomial, name_of
from fastcapce._sample.sample import Sample

_POWER = re.compile(r"\s*(?:\^|\*\*)\s*([0-9]{1,9})")
_NEXT = re.compile(r"\s*(?:[*:]\s*|\Z)")
_WORD = re.compile(r"[^*:^]*")
_LONGEST = 2_000  # Characters. Matching names costs their number times the length.
_SYNTAX = 'A term is "1", or a product of names with whole powers, such as "x*w^2"'


def known_names(sample: Sample) -> dict[str, list[int]]:
    """Map each name that a term may use to its columns: several for a categorical variable."""
    names: dict[str, list[int]] = {}
    aliases: dict[str, list[int]] = {}
    start = 0
    for variable in sample.variables:
        columns = list(range(start, start + len(variable.column_names)))
        start += len(columns)
        names.setdefault(variable.name, columns)
        for name, column in zip(variable.column_names, columns, strict=True):
            names.setdefault(name, [column])
        if variable.alias:
            aliases[variable.alias] = columns
            if variable.alias == "w":
                aliases["w1"] = columns
    return aliases | names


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


def parse_term(text: str, sample: Sample) -> list[tuple[str, Monomial]]:
    """Return the named monomials that a term stands for: one for each level of a category."""
    names = known_names(sample)
    factors = parse_factors(text, list(names))
    choices, count = [], 1
    for name, _ in factors:
        if not (used := [j for j in names[name] if j in sample.arguments]):
            raise ValueError(
                f"term {text!r} uses {name!r}, which is constant or collinear and was dropped."
            )
        choices.append(used)
        count *= len(used)
    _checks.term_count(f"term {text!r}", count, "Use fewer categories.")
    monomials = []
    for columns in itertools.product(*choices):
        powers: Counter[int] = Counter()
        for column, (_, power) in zip(columns, factors, strict=True):
            powers[column] += power
        _checks.whole(f"the degree of term {text!r}", powers.total(), 0, _checks.MAX_DEGREE)
        monomials.append(tuple(sorted((+powers).items())))
    if len(monomials) == 1:
        return [(text, monomials[0])]
    return [(name_of(monomial, sample.columns), monomial) for monomial in monomials]


def _unreadable(text: str, position: int, names: list[str]) -> ValueError:
    found = _WORD.match(text, position)
    word = found.group().strip() if found else ""
    if word and word not in names:
        return ValueError(f"in term {text!r}: {_checks.unknown('name', word, names)} {_SYNTAX}.")
    return ValueError(f"cannot read term {text!r} from character {position + 1}. {_SYNTAX}.")
