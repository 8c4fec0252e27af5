"""Reading the terms of an effect, such as "educ*IQ^2", as monomials in a sample's columns."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fastcapce import _checks
from fastcapce._features.monomials import Monomial, name_of
from fastcapce._sample.base_levels import Swap
from fastcapce._sample.sample import Sample
from fastcapce._tables.grammar import parse_factors


@dataclass(frozen=True)
class Sum:
    """A term with a category's base level, whose indicator is one less all the others."""

    parts: tuple[tuple[Monomial, int], ...]  # Each monomial, and its multiple.


class Name(NamedTuple):
    """The `columns` that a name stands for; or if it is a `base` level, those that it is not."""

    columns: list[int]
    base: bool = False


def known_names(sample: Sample) -> dict[str, Name]:
    """Map each name that a term may use to its columns: several for a categorical variable."""
    names: dict[str, Name] = {}
    aliases: dict[str, Name] = {}
    start = 0
    for variable in sample.variables:
        columns = list(range(start, start + len(variable.column_names)))
        start += len(columns)
        names.setdefault(variable.name, Name(columns))
        for name, column in zip(variable.column_names, columns, strict=True):
            names.setdefault(name, Name([column]))
        if variable.levels:
            aliases[f"{variable.name}[{variable.levels[0]}]"] = Name(columns, base=True)
        if variable.alias:
            aliases[variable.alias] = Name(columns)
            if variable.alias == "w":
                aliases["w1"] = Name(columns)
    return aliases | names


def parse_term(
    text: str, names: dict[str, Name], sample: Sample
) -> list[tuple[str, Monomial | Sum]]:
    """Return the named terms that one stands for: one for each level of a category but its base."""
    factors = parse_factors(text, list(names))
    _checks.whole(f"the degree of term {text!r}", sum(p for _, p in factors), 0, _checks.MAX_DEGREE)
    choices, bases = list[list[Monomial]](), list[list[Monomial]]()
    for name, power in factors:
        columns, base = names[name]
        used = [j for j in columns if j in sample.arguments]
        if not used or (base and used != columns):
            raise ValueError(
                f"term {text!r} uses {name!r}, which is constant or collinear and was dropped."
            )
        if power and base:
            bases.append(_one_and(used))
        elif power:
            choices.append([((j, power),) for j in used])
    count = math.prod(map(len, choices + bases))
    _checks.term_count(f"term {text!r}", count, "Use fewer categories.")
    monomials = list(map(_product, itertools.product(*choices)))
    labels = [text]
    if len(monomials) > 1:
        of_bases = "".join(f"*{name}" for name, _ in factors if names[name].base)
        labels = [name_of(monomial, sample.given_columns) + of_bases for monomial in monomials]
    items = [_at_bases(monomial, bases) if bases else monomial for monomial in monomials]
    return list(zip(labels, items, strict=True))


def parts_of(item: Monomial | Sum) -> tuple[tuple[Monomial, int], ...]:
    """Return a term's monomials, each with its multiple."""
    return item.parts if isinstance(item, Sum) else ((item, 1),)


def after_swaps(item: Monomial | Sum, swaps: Sequence[Swap]) -> Monomial | Sum:
    """Write a term of the user's columns in those that the fit sees."""
    swapped, found = dict(swaps), Counter[Monomial]()
    for monomial, multiple in parts_of(item):
        bases = [_one_and(swapped[j]) for j, _ in monomial if j in swapped]
        _checks.term_count("a term", math.prod(map(len, bases)), "Use fewer categories.")
        rest = tuple(pair for pair in monomial if pair[0] not in swapped)
        found.update({own: multiple * count for own, count in _at_bases(rest, bases).parts})
    parts = tuple(sorted(pair for pair in found.items() if pair[1]))
    return parts[0][0] if [count for _, count in parts] == [1] else Sum(parts)


def _one_and(indicators: Sequence[int]) -> list[Monomial]:
    return [(), *(((j, 1),) for j in indicators)]


def _product(monomials: Iterable[Monomial]) -> Monomial:
    powers: Counter[int] = Counter()
    for monomial in monomials:
        powers.update(dict(monomial))
    return tuple(sorted(powers.items()))


def _at_bases(monomial: Monomial, bases: list[list[Monomial]]) -> Sum:
    parts: Counter[Monomial] = Counter()
    for chosen in itertools.product(*bases):
        parts[_product([monomial, *chosen])] += (-1) ** sum(map(bool, chosen))
    return Sum(tuple(sorted(parts.items())))
