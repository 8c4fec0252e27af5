"""What a basis tells a solver, and what a fitted model keeps of it."""

from dataclasses import dataclass

import numpy as np

from fastcapce._features.products import Feature, Features
from fastcapce._types import Floats
from fastcapce.kernels._linalg import padded


@dataclass(frozen=True, eq=False)
class Basis:
    """The antiderivatives Φ, in the well-scaled coordinates that all arithmetic uses.

    Attributes
    ----------
    features : Features
        The k functions Φ. The effect is a combination of their derivatives.
    names : tuple of str
        The J terms, as the user knows them.
    curved : bool
        Whether the effect may vary with the treatment.
    report : ndarray, shape (J, k), optional
        Takes the features' coefficients to the terms'. None if they are the same.
    directions : ndarray, shape (k, m), optional
        The combinations of features that the instruments must tell apart. None for a basis that
        is meant to be larger than the data can identify, and relies on its penalty.
    """

    features: Features
    names: tuple[str, ...]
    curved: bool
    report: Floats | None = None
    directions: Floats | None = None


def with_free_terms(basis: Basis, extra: list[Feature]) -> tuple[Basis, Features, Floats]:
    """Append unreported features that are free of the treatment, such as controls.

    Returns the basis, in which they are zero because no effect depends on them and no query
    supplies them; the features to fit; and the directions of the new ones.
    """
    size, count = len(basis.features), len(extra)
    if not count:
        return basis, basis.features, np.zeros((size, 0))
    report = padded(np.eye(size) if basis.report is None else basis.report, columns=count)
    directions = None if basis.directions is None else padded(basis.directions, rows=count)
    reported = Features((*basis.features, *[Feature((), 0.0)] * count))
    wider = Basis(reported, basis.names, basis.curved, report, directions)
    return wider, Features((*basis.features, *extra)), np.eye(size + count)[:, size:]
