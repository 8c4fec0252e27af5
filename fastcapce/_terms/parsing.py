"""Reading the terms of an effect, such as "educ*IQ^2", as monomials in a sample's columns."""

import itertools
from collections import Counter

from fastcapce import _checks
from fastcapce._features.monomials import Monomial, name_of
from fastcapce._sample.sample import Sample
from fastcapce._tables.grammar import parse_factors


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
