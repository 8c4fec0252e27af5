"""Features averaged over the rows of a query: wholly, or at each value of the treatment."""

from dataclasses import dataclass

import numpy as np

from fastcapce._features.families import Computed
from fastcapce._features.products import Derived, Feature, Features, members
from fastcapce._passes.grams import Means
from fastcapce._rows.columns import TREATMENT
from fastcapce._rows.in_memory import InMemory
from fastcapce._rows.rows import Rows
from fastcapce._types import Floats


def means(features: Features, rows: Rows) -> Floats:
    """Return some features' means over rows whose weights, if any, add up to one."""
    if not rows.count:
        raise ValueError("the query has 0 rows, so it has no average effect.")
    return InMemory(rows).run(Means(features, rows.count if rows.weights is None else 1.0))


def constants(values: Floats) -> Features:
    """Return features that are the same in every row."""
    return Features(tuple(Feature((), value) for value in values.tolist()))


def over_covariates(features: Features, rows: Rows) -> Features:
    """Return functions of the treatment alone: the features' means over the rows' covariates.

    A product of a function of x and one of w takes one pass, however many the treatments.
    """
    whole = [f for f in features if any(isinstance(family, Computed) for family, _ in f.atoms)]
    family = _Averaged(Features(tuple(whole)), rows)
    averaged = dict(zip(whole, members(family, range(family.size)), strict=True))
    products = [feature for feature in features if feature not in averaged]
    scales = means(Features(tuple(_factor(own, of_x=False) for own in products)), rows)
    for feature, scale in zip(products, scales.tolist(), strict=True):
        averaged[feature] = _factor(feature, of_x=True)._replace(scale=scale)
    return Features(tuple(averaged[feature] for feature in features))


def _factor(feature: Feature, *, of_x: bool) -> Feature:
    atoms = (atom for atom in feature.atoms if Feature((atom,)).uses_treatment == of_x)
    return feature._replace(atoms=tuple(atoms))


@dataclass(frozen=True, eq=False)
class _Averaged(Derived):
    """The means of some `features` over some `rows`, with the treatment set to each value."""

    features: Features
    rows: Rows

    def evaluate(self, data: Floats) -> Floats:
        """Evaluate every member on `data` (columns, rows), giving (size, rows)."""
        values, places = np.unique(data[TREATMENT], return_inverse=True)
        if self.rows.count == 1:
            points = np.repeat(self.rows.read(), len(values), axis=1)
            points[TREATMENT] = values
            return self.features.evaluate(points)[:, places]
        found = [means(self.features, self.rows.at_treatment(value)) for value in values.tolist()]
        return np.reshape(found, (len(values), self.size)).T[:, places]
