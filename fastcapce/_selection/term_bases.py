"""Bases of the user's terms: raw for the marginal equation, and standardised for the others."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from fastcapce import _checks
from fastcapce._data.frame import ModelFrame
from fastcapce._features import monomials as mono
from fastcapce._features.basis import Basis
from fastcapce._features.features import Features
from fastcapce._features.monomials import Monomial
from fastcapce._selection.terms import Terms
from fastcapce._types import Flags, Floats
from fastcapce.kernels._linalg import block_diagonal

# Terms share divisors, so a count with repeats may be this many times the limit, and yet be fine.
_REPEATS_ALLOWED = 8


def raw_basis(terms: Terms, frame: ModelFrame) -> Basis:
    """Integrate the terms as they stand, as the marginal equation does."""
    families = mono.polynomials(frame.columns, frame.roles.arguments, raw=True)
    features = mono.antiderivatives(terms.monomials, families)
    features += [function.feature for function in terms.functions]
    curved, mix = terms.degrees.treatment > 0, terms.mix
    report, directions = (None, np.eye(len(features))) if mix is None else (_unmixing(mix), mix)
    return Basis(Features(tuple(features)), tuple(terms.names), curved, report, directions)


def standardised_basis(
    terms: Terms, frame: ModelFrame, *, levels: bool = False
) -> tuple[Basis, Floats]:
    """Write the terms in monomials of the standardised columns, so that units cost no digits.

    The terms are those of the effect, or with `levels`, of the outcome itself. Returns the basis,
    and the matrix that takes the terms' coefficients to its features'.
    """
    named, functions = terms.monomials, terms.functions
    count = sum(math.prod(power + 1 for _, power in monomial) for monomial in named)
    _checks.term_count(
        "the expanded terms", count // _REPEATS_ALLOWED, "Name fewer terms, or simpler ones."
    )
    closure = mono.divisors(frame.simplest_first(named))
    _checks.term_count("the expanded terms", len(closure), "Name fewer terms, or simpler ones.")
    root = mono.expansion(named, closure, frame.columns)
    places = {monomial: place for place, monomial in enumerate(closure)}
    if not (np.isfinite(root).all() and all(root[places[m], j] for j, m in enumerate(named))):
        raise ValueError("the terms overflow in these units. Rescale the columns.")
    directions, report = _coordinates(named, closure, root, frame)
    families = mono.polynomials(frame.columns, frame.roles.arguments)
    features = (mono.levels if levels else mono.antiderivatives)(closure, families)
    if functions:
        features += [function.feature for function in functions]
        root, directions, report = (
            block_diagonal([matrix, np.eye(len(functions))])
            for matrix in (root, directions, report)
        )
    if (mix := terms.mix) is not None:
        root, report = root @ mix, _unmixing(mix) @ report
        directions = directions if len(mix) == len(terms.names) else np.linalg.qr(root).Q
    curved = terms.degrees.treatment > int(levels)
    return Basis(Features(tuple(features)), tuple(terms.names), curved, report, directions), root


def level_basis(terms: Terms, frame: ModelFrame, *, penalised: bool) -> tuple[Basis, Floats]:
    """Return a basis for the outcome's mean, and the root of a ridge on its terms."""
    if terms.functions:
        raise TypeError("a baseline's terms must be monomials: a Term has no derivative to report.")
    if not terms.degrees.treatment:
        raise ValueError(
            f"none of the terms {terms.names} involves the treatment. A baseline's terms describe "
            "the outcome's mean, not the effect."
        )
    basis, root = standardised_basis(terms, frame, levels=True)

    # Covariates in the first stage instrument themselves, so terms in them alone need no more.
    def needy(monomials: list[Monomial]) -> Flags:
        return np.array(
            [bool(mono.treatment_power(m) if frame.conditional else m) for m in monomials]
        )

    closure = mono.divisors(frame.simplest_first(terms.monomials))
    needed, mix = needy(terms.monomials), terms.mix
    needed = needed if mix is None else needed @ (mix != 0)
    directions = np.linalg.qr((root * needy(closure)[:, None])[:, needed]).Q
    unpenalised_root = np.asarray(basis.directions)
    return replace(basis, directions=directions), root if penalised else unpenalised_root


def _unmixing(mix: Floats) -> Floats:
    """Return a left inverse, which is exact if the terms are only in another order."""
    return np.asarray(np.linalg.solve(mix.T @ mix, mix.T))


def _coordinates(
    named: list[Monomial], closure: list[Monomial], root: Floats, frame: ModelFrame
) -> tuple[Floats, Floats]:
    """Return an orthonormal basis for the columns of `root`, and a left inverse of `root`."""
    if len(closure) == len(named):
        inverse = [c._replace(center=-c.center / c.scale, scale=1 / c.scale) for c in frame.columns]
        return np.eye(len(named)), mono.expansion(closure, named, inverse)
    directions, triangle = np.linalg.qr(root)
    if not triangle.diagonal().all():
        raise ValueError("the terms are collinear in these units. Centre the columns.")
    return directions, solve_triangular(triangle, directions.T)
