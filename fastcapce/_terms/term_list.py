"""The `terms` argument, checked and parsed; and its defaults."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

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
from fastcapce._terms.parsing import parse_term
from fastcapce._terms.user_functions import Term, UserFunction, variation
from fastcapce._warnings import DataWarning, warn


class Terms(NamedTuple):
    """The user's terms, in the user's order."""

    names: list[str]
    items: list[Monomial | UserFunction]
    degrees: Degrees = Degrees()

    @property
    def monomials(self) -> list[Monomial]:
        """The terms that are monomials."""
        return [item for item in self.items if isinstance(item, tuple)]

    @property
    def functions(self) -> list[UserFunction]:
        """The terms that are functions."""
        return [item for item in self.items if isinstance(item, UserFunction)]


def read_terms(terms: Any, sample: Sample, default: Callable[[Sample], list[Monomial]]) -> Terms:
    """Check and parse the `terms` argument."""
    if terms is None:
        items = default(sample)
        found = Terms([mono.name_of(monomial, sample.columns) for monomial in items], [*items])
    else:
        found = _parse(terms, sample)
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
        if item not in absorbed:
            kept[item] = name
        elif named:
            warn(f"term {name!r} {ABSORBED}, and was dropped.", DataWarning)
    return terms._replace(names=list(kept.values()), items=list(kept))


def default_levels(sample: Sample) -> list[Monomial]:
    """Return the terms of the outcome's mean that match `default_terms` of the effect."""
    covariates = [((j, 1),) for j in sample.covariates]
    square = [((TREATMENT, 2),)] * sample.profiles[TREATMENT].can_bend
    return [(), *covariates, *(((TREATMENT, 1), *rest) for rest in [(), *covariates]), *square]


def default_terms(sample: Sample) -> list[Monomial]:
    """Return 1, the treatment and each covariate; a two-valued treatment has one effect only."""
    curved = sample.profiles[TREATMENT].can_bend
    return [(), *(((j, 1),) for j in sample.arguments if curved or j != TREATMENT)]


def _parse(terms: Any, sample: Sample) -> Terms:
    listed = [terms] if isinstance(terms, str | Term) else terms
    if not isinstance(listed, list | tuple | np.ndarray):
        raise TypeError(f"terms must be a list of strings or Terms, not {type(terms).__name__}.")
    if not len(listed):
        raise ValueError('terms is empty. For a constant effect, use ["1"].')
    _checks.term_count("the model", len(listed), "Name fewer terms.")
    found: dict[Monomial | UserFunction, str] = {}
    for position, term in enumerate(listed, 1):
        if isinstance(term, Term):
            name = term.name or getattr(term.function, "__name__", "<>")
            name = f"term{position}" if name.startswith("<") else name
            found[UserFunction.for_sample(term, name, sample)] = name
        elif isinstance(term, str):
            for name, monomial in parse_term(str(term), sample):
                if monomial in found:
                    raise ValueError(f"terms {found[monomial]!r} and {name!r} are the same.")
                found[monomial] = name
        else:
            raise TypeError(f"each term must be a string or a Term(function), not {term!r}.")
    return Terms(list(found.values()), list(found))
