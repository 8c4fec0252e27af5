"""Priors over the coefficients of a basis."""

from typing import NamedTuple

import numpy as np

from fastcapce._types import Flags, Floats

SIZE = 0  # The parameter that scales every coefficient alike.


class Prior(NamedTuple):
    """Coefficients `root @ u`, with independent u_j ~ N(0, exp(traits[j] · θ)).

    The parameters θ are themselves normal, with the given `mean` and `spread`. The trait `SIZE` is
    a column of ones. A `floor` is added to the variances, and no tuning takes it away.
    """

    root: Floats
    traits: Floats
    mean: Floats
    spread: Floats
    floor: Floats | None = None

    def restricted(self, kept: Flags) -> "Prior":
        """Return the prior of only some directions."""
        traits = self.traits[kept]
        used = traits.any(axis=0)
        floor = None if self.floor is None else self.floor[kept]
        return Prior(self.root[:, kept], traits[:, used], self.mean[used], self.spread[used], floor)

    def with_free_level(self, constant: Flags, slope: float) -> "Prior":
        """Give the direction of a `constant` effect room for at least a `slope` of its feature.

        Tuning would shrink a faint effect to zero along with the idle terms, and so be sure of it.
        """
        floor = np.zeros(len(constant))
        floor[constant] = (slope / abs(self.root[:, constant]).max(axis=0)) ** 2
        return self._replace(floor=floor)


class Model(NamedTuple):
    """One of several priors over a basis. `cost` is minus its log prior odds."""

    name: str
    prior: Prior
    cost: float = 0.0
