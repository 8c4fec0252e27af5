"""The `terms` argument, checked and parsed; and its defaults."""

import itertools
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fastcapce import _checks
from fastcapce._features import monomials as mono
from fastcapce._features.monomials import Degrees, Monomial
from fastcapce._features.products import Features
from fastcapce._passes.grams import Grams
from fastcapce._passes.reading import Reader
from fastcapce._rows.columns import TREATMENT
from fastcapce._sample.sample import Sample
from fastcapce._sample.screening import ABSORBED
from fastcapce._tables.grammar import parse_factors
from fastcapce._terms.parsing import Sum, after_swaps, known_names, parse_term, parts_of
from fastcapce._terms.user_functions import Term, UserFunction, variation
from fastcapce._types import Floats
from fastcapce._warnings import DataWarning, IdentificationWarning, warn

Item: TypeAlias = Monomial | Sum | UserFunction


class Terms(NamedTuple):
    """The user's terms, in the user's order."""

    names: list[str]
    items: list[Item]
    degrees: Degrees = Degrees()

    @property
    def monomials(self) -> list[Monomial]:
        """The monomials that the terms are made of."""
        plain = (item for item in self.items if not isinstance(item, UserFunction))
        return list(dict.fromkeys(monomial for item in plain for monomial, _ in _parts(item)))

    @property
    def functions(self) -> list[UserFunction]:
        """The terms that are functions."""
        return [item for item in self.items if isinstance(item, UserFunction)]

    @property
    def mix(self) -> Floats | None:
        """Each term, as a column, in the monomials and then the functions; None if it is one."""
        pieces = [*self.monomials, *self.functions]
        if pieces == self.items:
            return None
        rows, matrix = (
            {piece: i for i, piece in enumerate(pieces)},
            np.zeros((len(pieces), len(self.items))),
        )
        for j, item in enumerate(self.items):
            for piece, multiple in _parts(item):
                matrix[rows[piece], j] = multiple
        return matrix


def _parts(item: Item) -> tuple[tuple[Any, int], ...]:
    return ((item, 1),) if isinstance(item, UserFunction) else parts_of(item)


def read_terms(terms: Any, sample: Sample, *, levels: bool = False) -> Terms:
    """Check and parse the `terms` of the effect, or with `levels`, of the outcome's mean."""
    if terms is None:
        items = (_default_levels if levels else _default_terms)(sample)
        found = Terms(
            [mono.name_of(monomial, sample.given_columns) for monomial in items], [*items]
        )
    else:
        found = _parse(terms, sample, levels)
    if sample.swaps:
        own = (
            i if isinstance(i, UserFunction) else after_swaps(i, sample.swaps) for i in found.items
        )
        found = found._replace(items=list(own))
    in_x, in_w = variation(found.functions, sample) if found.functions else Degrees()
    for power, rest in map(mono.split, found.monomials):
        in_x, in_w = max(in_x, power), max([in_w, *(p for _, p in rest)])
    return found._replace(degrees=Degrees(in_x, in_w))


def without_absorbed(terms: Terms, sample: Sample, *, named: bool) -> Terms:
    """Drop the outcome's terms that the effects absorb, with a warning if the user `named` them."""
    free = [m for m in terms.monomials if m and not mono.treatment_power(m)]
    if not (free and sample.noise.absorbs):
        return terms
    part = sample.noise.parts.outcome
    families = mono.polynomials(sample.columns, sample.covariates, raw=True)
    features = part.within(Features(tuple(mono.level(m, families) for m in free)))
    [gram] = part.source.run(Grams(features, Reader()))
    absorbed, kept = set(itertools.compress(free, gram.diagonal() == 0)), {}
    for item, name in zip(terms.items, terms.names, strict=True):
        if not (own := {piece for piece, _ in _parts(item) if piece}) or own - absorbed:
            kept[item] = name
        elif named:
            warn(f"term {name!r} {ABSORBED}, and was dropped.", DataWarning)
    return terms._replace(names=list(kept.values()), items=list(kept))


def _default_levels(sample: Sample) -> list[Monomial]:
    """Return the terms of the outcome's mean that match the default ones of the effect."""
    covariates = [((j, 1),) for j in sample.covariates]
    square = [((TREATMENT, 2),)] * _can_curve(sample)
    return [(), *covariates, *(((TREATMENT, 1), *rest) for rest in [(), *covariates]), *square]


def _default_terms(sample: Sample) -> list[Monomial]:
    """Return 1, the treatment and each covariate, as far as the instruments can identify them."""
    if sample.binary_instrument and not sample.conditional:  # There is one moment.
        return [()]
    return [(), *(((j, 1),) for j in sample.arguments if j != TREATMENT or _can_curve(sample))]


def _can_curve(sample: Sample) -> bool:
    return sample.profiles[TREATMENT].can_bend and not sample.binary_instrument


def _parse(terms: Any, sample: Sample, levels: bool) -> Terms:
    listed = [terms] if isinstance(terms, str | Term) else terms
    if not isinstance(listed, list | tuple | np.ndarray):
        raise TypeError(f"terms must be a list of strings or Terms, not {type(terms).__name__}.")
    if not len(listed):
        raise ValueError('terms is empty. For a constant effect, use ["1"].')
    _checks.term_count("the model", len(listed), "Name fewer terms.")
    found, names, n_monomials = dict[Item, str](), known_names(sample), 0
    for position, term in enumerate(listed, 1):
        if isinstance(term, Term):
            name = term.name or getattr(term.function, "__name__", "<>")
            name = f"term{position}" if name.startswith("<") else name
            found[UserFunction.for_sample(term, name, sample)] = name
        elif isinstance(term, str):
            for name, item in parse_term(str(term), names, sample):
                if item in found:
                    raise ValueError(f"terms {found[item]!r} and {name!r} are the same.")
                found[item], n_monomials = name, n_monomials + len(_parts(item))
            _checks.term_count("the model", n_monomials, "Name fewer terms.")
        else:
            raise TypeError(f"each term must be a string or a Term(function), not {term!r}.")
    if levels and () not in found:  # An intercept is fitted anyway.
        found = {_without_constant(item): name for item, name in found.items()}
    parsed = Terms(list(found.values()), list(found))
    summed = any(isinstance(item, Sum) for item in found)
    if summed and np.linalg.matrix_rank(np.asarray(parsed.mix)) < len(found):
        raise ValueError(
            f"the terms {parsed.names} repeat each other, as a category's levels add up to 1. "
            "Leave one out."
        )
    _warn_of_lost_bases(
        parsed, [str(term) for term in listed if isinstance(term, str)], sample, levels
    )
    return parsed


def _without_constant(item: Item) -> Item:
    return Sum(tuple(part for part in item.parts if part[0])) if isinstance(item, Sum) else item


def _warn_of_lost_bases(terms: Terms, texts: list[str], sample: Sample, levels: bool) -> None:
    """Warn where a category's name gives all its levels a term, except its base."""
    categories = [own for own in sample.variables if own.levels]
    if not categories or terms.functions:  # A function may be what is missing.
        return
    names, present = known_names(sample), {*terms.monomials, *[()] * levels}
    for text, variable in itertools.product(texts, categories):
        if {variable.name, variable.alias}.isdisjoint(dict(parse_factors(text, list(names)))):
            continue
        (_, item), *_ = parse_term(text, names, sample)
        (monomial, _), *_ = _parts(item)
        rest = tuple(pair for pair in monomial if pair[0] not in names[variable.name].columns)
        if rest not in present:
            whole = mono.name_of(rest, sample.given_columns)
            base = f"{variable.name}[{(variable.levels or ())[0]}]"
            alone = f"{whole}*{base}" if rest else base
            warn(
                f"term {text!r} leaves out the base level {base}, whose coefficient is then "
                f"exactly 0. Add the term {whole!r} for differences from that level, or {alone!r} "
                "for a coefficient for each level.",
                IdentificationWarning,
            )
