"""Bases of terms that the user names."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from fastcapce import _checks
from fastcapce._bases import monomials as mono
from fastcapce._bases.basis import Basis
from fastcapce._bases.features import Features, members
from fastcapce._bases.functions import Term, UserFunction, variation
from fastcapce._bases.monomials import Monomial
from fastcapce._bases.parsing import parse_term
from fastcapce._linalg import block_diagonal
from fastcapce._sample.sample import TREATMENT, Sample
from fastcapce._types import Floats


class Terms(NamedTuple):
    """The user's terms, in the user's order."""

    names: list[str]
    items: list[Monomial | UserFunction]
    degrees: tuple[int, int] = (0, 0)  # The highest in the treatment, and in any one covariate.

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
    in_x, in_w = variation(found.functions, sample) if found.functions else (0, 0)
    for power, rest in map(mono.split, found.monomials):
        in_x, in_w = max(in_x, power), max([in_w, *(p for _, p in rest)])
    return found._replace(degrees=(in_x, in_w))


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


def raw_basis(terms: Terms, sample: Sample) -> Basis:
    """Integrate the terms as they stand, as the marginal equation does."""
    families = mono.polynomials(sample, sample.arguments, raw=True)
    features = [
        mono.antiderivative(item, families) if isinstance(item, tuple) else members(item, [0])[0]
        for item in terms.items
    ]
    curved = terms.degrees[0] > 0
    return Basis(Features(tuple(features)), tuple(terms.names), curved, None, np.eye(len(features)))


def standardised_basis(
    terms: Terms, sample: Sample, *, levels: bool = False
) -> tuple[Basis, Floats]:
    """Write the terms in monomials of the standardised columns, so that units cost no digits.

    The terms are those of the effect, or with `levels`, of the outcome itself. Returns the basis,
    and the matrix that takes the terms' coefficients to its features'.
    """
    named, functions = terms.monomials, terms.functions
    count = sum(math.prod(power + 1 for _, power in monomial) for monomial in named)
    _checks.term_count("the expanded terms", count // 8, "Name fewer terms, or simpler ones.")
    closure = mono.divisors(named)
    _checks.term_count("the expanded terms", len(closure), "Name fewer terms, or simpler ones.")
    root = mono.expansion(named, closure, sample.columns)
    if not (np.isfinite(root).all() and root.diagonal().all()):
        raise ValueError("the terms overflow in these units. Rescale the columns.")
    directions, report = _coordinates(named, closure, root, sample)
    families = mono.polynomials(sample, sample.arguments)
    features = [(mono.level if levels else mono.antiderivative)(m, families) for m in closure]
    if functions:
        features += [members(function, [0])[0] for function in functions]
        root, directions, report = (
            block_diagonal([matrix, np.eye(len(functions))])
            for matrix in (root, directions, report)
        )
        order = [[*named, *functions].index(item) for item in terms.items]
        root, report = root[:, order], report[order]
    curved = terms.degrees[0] > int(levels)
    return Basis(Features(tuple(features)), tuple(terms.names), curved, report, directions), root


def level_basis(terms: Terms, sample: Sample, *, penalised: bool) -> tuple[Basis, Floats]:
    """Return a basis for the outcome's mean, and the root of a ridge on its terms."""
    if terms.functions:
        raise TypeError("a baseline's terms must be monomials: a Term has no derivative to report.")
    if not terms.degrees[0]:
        raise ValueError(
            f"none of the terms {terms.names} involves the treatment. A baseline's terms describe "
            "the outcome's mean, not the effect."
        )
    basis, root = standardised_basis(terms, sample, levels=True)
    # Covariates in the first stage instrument themselves, so terms in them alone need no more.
    closure = mono.divisors(terms.monomials)
    needy = np.array([bool(mono.split(m)[0] if sample.conditional else m) for m in closure])
    directions = np.linalg.qr((root * needy[:, None])[:, needy[: len(terms.names)]])[0]
    return replace(basis, directions=directions), root if penalised else np.asarray(
        basis.directions
    )


def default_levels(sample: Sample) -> list[Monomial]:
    """Return the terms of the outcome's mean that match `default_terms` of the effect."""
    covariates = [((j, 1),) for j in sample.covariates]
    square = [((TREATMENT, 2),)] * (sample.cap(TREATMENT, 2) == 2)
    return [(), *covariates, *(((TREATMENT, 1), *rest) for rest in [(), *covariates]), *square]


def default_terms(sample: Sample) -> list[Monomial]:
    """Return 1, the treatment and each covariate; a two-valued treatment has one effect only."""
    curved = sample.cap(TREATMENT, 2) == 2
    return [(), *(((j, 1),) for j in sample.arguments if curved or j != TREATMENT)]


def _coordinates(
    named: list[Monomial], closure: list[Monomial], root: Floats, sample: Sample
) -> tuple[Floats, Floats]:
    """Return an orthonormal basis for the columns of `root`, and a left inverse of `root`."""
    if len(closure) == len(named):
        inverse = [
            c._replace(center=-c.center / c.scale, scale=1 / c.scale) for c in sample.columns
        ]
        return np.eye(len(named)), mono.expansion(named, named, inverse)
    directions, triangle = np.linalg.qr(root)
    if not triangle.diagonal().all():
        raise ValueError("the terms are collinear in these units. Centre the columns.")
    return directions, solve_triangular(triangle, directions.T)
