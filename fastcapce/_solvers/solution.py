"""What a solver hands to inference."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from fastcapce._bases.basis import Basis
from fastcapce._linalg import whitener
from fastcapce._sample.rows import Rows
from fastcapce._solvers.sums import Score, grams
from fastcapce._solvers.system import System
from fastcapce._types import Flags, Floats

# Takes each sample's row multipliers (m, rows) to m coefficient vectors; NaN marks a failure.
Refit: TypeAlias = Callable[[Sequence[Floats]], Floats]


@dataclass(frozen=True)
class Solution:
    """Coefficients of a basis, and how they depend on the data.

    Attributes
    ----------
    system : System
        The moment conditions, for diagnostics.
    errors : callable, optional
        Returns the noise in the moments and the sampling error of `coef`. None if the solver has
        no formula for them.
    refit : callable
        Solves again on resampled rows, with every tuning choice held fixed.
    effective_df : float
        The trace of the hat matrix.
    bias_root : ndarray, shape (k, m), optional
        A square root of the covariance that the prior gives to the shrinkage bias.
    settings : dict
        What the fit chose.
    """

    basis: Basis
    coef: Floats
    system: System
    errors: Callable[[], tuple[list[Score], list[Score]]] | None
    refit: Refit
    effective_df: float | None
    bias_root: Floats | None = None
    settings: dict[str, object] = field(default_factory=dict)


def keeps_instruments(system: System, resampled: Sequence[Floats]) -> Flags:
    """Tell which resamples' Gram matrices (m, k, k) vary in the instruments as the data do."""
    layout = system.layout
    index = np.r_[0, layout.n_nuisance : layout.n_nuisance + layout.stage.n_main]
    kept = np.ones(len(resampled[0]), bool)
    for whole, stack in zip(system.grams, resampled, strict=True):
        whiten = whitener(whole[index][:, index])
        kept &= np.linalg.eigvalsh(whiten @ stack[:, index][..., index] @ whiten.T)[:, 0] > 1e-5
    return kept


def resampled_grams(system: System, multipliers: Sequence[Floats]) -> list[Floats]:
    """Return each sample's Gram matrices under its rows of multipliers."""

    def resample(rows: Rows, counts: Floats) -> Floats:
        return grams(
            system.layout, rows, system.precision, lambda span: counts[:, span], moments_only=True
        )

    return list(map(resample, system.layout.sample.parts, multipliers))
