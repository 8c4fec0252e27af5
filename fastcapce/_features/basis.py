"""A fit's features: the nuisance B, the instruments A, and the terms Φ with their priors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastcapce._features.features import ZERO, Feature, Features
from fastcapce._types import Floats, Integers
from fastcapce.kernels._linalg import padded

CONSTANT = 0  # The place of the constant, in the nuisance and so in every Gram matrix.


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

    @property
    def parametric(self) -> bool:
        """Whether the instruments must identify every term, and no prior stands in for them."""
        return self.directions is not None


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
    reported = Features((*basis.features, *[ZERO] * count))
    wider = Basis(reported, basis.names, basis.curved, report, directions)
    return wider, Features((*basis.features, *extra)), np.eye(size + count)[:, size:]


@dataclass(frozen=True)
class FirstStage:
    """Regressors of the first stage.

    `nuisance` starts with the constant, the controls and `n_control_products` of those with the
    covariates. `excluded` starts with the instruments themselves, and its first `n_main` features
    depend on the instruments alone. The `n_optional` features ask for no rows of their own, as a
    kernel's landmarks do not.
    """

    nuisance: list[Feature]
    excluded: list[Feature]
    n_main: int
    n_optional: int = 0
    n_control_products: int = 0

    @cached_property
    def features(self) -> Features:
        """All the regressors."""
        return Features((*self.nuisance, *self.excluded))

    def as_stand_in(self) -> "FirstStage":
        """Return a stage that asks for no rows, as the dense solver that it serves does not."""
        return replace(self, n_optional=len(self.nuisance) + len(self.excluded))


class ConstantEffect(NamedTuple):
    """The direction of a constant effect, and the standard deviation that would leave it free."""

    direction: int
    room: float


class Prior(NamedTuple):
    """Coefficients `root @ u`, with independent u_j ~ N(0, exp(traits[j] · θ)).

    The parameters θ are themselves normal, with the given `mean` and `spread`. The first trait is
    a column of ones.
    """

    root: Floats
    traits: Floats
    mean: Floats
    spread: Floats
    level: ConstantEffect | None = None

    @property
    def untuned(self) -> Floats:
        """The root of the covariance, at the parameters' means."""
        return np.asarray(self.root * np.exp(0.5 * self.traits @ self.mean))


class Breaks(NamedTuple):
    """The coefficients of some sharp `shapes`, and minus the log prior odds of each."""

    shapes: Floats
    costs: Floats
    columns: Integers  # The column along which each shape breaks.
    spans: Integers  # The number of spans in the splines that make up each shape.
    least_cost: float  # A model with breaks costs at least this, however simple it is otherwise.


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
            wider = np.zeros((before + len(values) + after, *values.shape[1:]))
            wider[before : before + len(values)] = values
            return wider

        prior = self.prior._replace(root=pad(self.prior.root))
        breaks = self.breaks
        more = self.departures
        return self._replace(
            prior=prior,
            breaks=breaks and breaks._replace(shapes=pad(breaks.shapes)),
            departures=more and Departures(pad(more.constant), tuple(map(pad, more.roots))),
        )
