"""Priors over the coefficients of a basis."""

from typing import NamedTuple

import numpy as np

from fastcapce._types import Flags, Floats, Integers

SIZE = 0  # The parameter that scales every coefficient alike.


class Level(NamedTuple):
    """The direction of a constant effect, and the standard deviation that would leave it free."""

    direction: int
    room: float


class Prior(NamedTuple):
    """Coefficients `root @ u`, with independent u_j ~ N(0, exp(traits[j] · θ)).

    The parameters θ are themselves normal, with the given `mean` and `spread`. The trait `SIZE` is
    a column of ones.
    """

    root: Floats
    traits: Floats
    mean: Floats
    spread: Floats
    level: Level | None = None

    @property
    def untuned(self) -> Floats:
        """The root of the covariance, at the parameters' means."""
        return np.asarray(self.root * np.exp(0.5 * self.traits @ self.mean))

    def restricted(self, kept: Flags) -> "Prior":
        """Return the prior of only some directions, without a level."""
        traits = self.traits[kept]
        used = traits.any(axis=0)
        return Prior(self.root[:, kept], traits[:, used], self.mean[used], self.spread[used])

    def with_level(self, constant: Flags, slope: float) -> "Prior":
        """Mark the direction of a `constant` effect, whose feature may well have such a `slope`."""
        if not constant.any():
            return self
        j = int(constant.argmax())
        return self._replace(level=Level(j, slope / float(abs(self.root[:, j]).max())))


class Breaks(NamedTuple):
    """The coefficients of some sharp `shapes`, and minus the log prior odds of each."""

    shapes: Floats
    costs: Floats
    columns: Integers  # That each runs along.
    spans: Integers  # Of the splines that it is made of.
    least_cost: float  # Of a model that takes any, however simple it is otherwise.


class Departures(NamedTuple):
    """What a richer prior would add to a `constant` effect, as some `roots` of any size."""

    constant: Floats
    roots: tuple[Floats, ...]


class Model(NamedTuple):
    """One of several priors over a basis. `cost` is minus its log prior odds.

    It may take a few of its `breaks`. Of several models, the most general has the `departures`.
    """

    name: str
    prior: Prior
    cost: float = 0.0
    breaks: Breaks | None = None
    departures: Departures | None = None

    def placed(self, before: int, after: int) -> "Model":
        """Return the same model, in a basis with so many more features on either side."""

        def pad(values: Floats) -> Floats:
            return np.pad(values, [(before, after), (0, 0)][: values.ndim])

        prior, breaks, more = (
            self.prior._replace(root=pad(self.prior.root)),
            self.breaks,
            self.departures,
        )
        return self._replace(
            prior=prior,
            breaks=breaks and breaks._replace(shapes=pad(breaks.shapes)),
            departures=more and Departures(pad(more.constant), tuple(map(pad, more.roots))),
        )
