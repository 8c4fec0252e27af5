"""The paper's sieve penalty: a weighted Sobolev norm of the terms, less their means at z₀."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastcapce import _checks
from fastcapce._features.monomials import Monomial
from fastcapce._rows.columns import TREATMENT
from fastcapce._sample.sample import Sample
from fastcapce._systems.ridge import Ridge
from fastcapce._types import Floats
from fastcapce.kernels import _sobolev
from fastcapce.kernels._inputs import finite_array
from fastcapce.kernels._linalg import square_root

_PAPER_KAPPA = 2
_ROUNDING = 1e-16  # Centering leaves no entry of the diagonal surer than this share of what it was.


def sobolev_sums(
    sample: Sample,
    terms: Sequence[Monomial],
    *,
    bounds: Any,
    kappa: float | None,
    order: int,
    method: str,
    seed: int,
) -> Floats:
    """Check the arguments of `SieveCAPCE`, fill in their defaults, and integrate the terms."""
    least = len(sample.arguments) / 2
    kappa = max(_PAPER_KAPPA, int(least) + 1) if kappa is None else kappa
    _checks.number("kappa", kappa, least, strict=True)
    box = [sample.columns[j].bounds for j in sample.arguments] if bounds is None else bounds
    columns = [TREATMENT, *sample.ranked]  # The draws then follow the columns, not their order.
    if (given := finite_array("bounds", box)).shape == (len(columns), 2):
        box = given[list(map(sample.arguments.index, columns))].tolist()
    degrees = np.array([[dict(term).get(j, 0) for j in columns] for term in terms])
    return _sobolev.sobolev_sums(degrees, box, order, kappa, method, _sobolev.DRAWS, seed)


def sobolev_ridge(sums: Floats, means: Floats, *, full: bool) -> Ridge:
    """Return the ridge of Λ, or of its diagonal, for terms that have these `means` at z₀."""
    matrix = _sobolev.centered(sums, means)
    if full:
        return Ridge(square_root(matrix).whiten.T, 1.0)
    floor = _ROUNDING * sums.diagonal()[: len(means)]
    return Ridge(np.diag(np.maximum(matrix.diagonal(), floor) ** -0.5), 1.0)
