"""The first stage's residuals in bins of each instrument, which let a plot show the data."""

import numpy as np

from fastcapce._features.products import Features
from fastcapce._passes.reading import Reader
from fastcapce._systems.layout import X, combination
from fastcapce._systems.system import System
from fastcapce._types import Floats
from fastcapce.kernels._grouping import count_below

_MOST_BINS, _ROWS_PER_BIN = 20, 10  # As in a usual binned scatter plot.
_FEWEST_ROWS = 3  # A smaller bin has no spread to show, and would give its rows away.


def binned_residuals(system: System) -> tuple[Floats, ...]:
    """Return, for each instrument, an array of shape (4, bins).

    It has the instrument's mean and spread, and the mean residual with its standard error. They are
    of the pilot rows, and of x's fit on the nuisance and the functions of z alone.
    """
    layout, part = system.layout, system.noise.parts.treatment
    form, (data, [weights], _) = _residual(system), Reader(None, system.precision)(part.pilot)
    features, weights = system.features(part), weights / weights.mean()
    if features.computed:  # A kernel's landmarks would cost more than all the rest.
        used = np.flatnonzero(form)
        features, form = Features(tuple(features.items[j] for j in used)), form[used]
    chunks = features.chunks(len(weights))
    residuals = np.concatenate([features.values(data[:, span], form) for span in chunks])
    spans = min(max(len(weights) // _ROWS_PER_BIN, 2), _MOST_BINS)

    def binned(column: int) -> Floats:
        edges = np.array(layout.sample.profiles[column].cells(spans)[1:-1])
        codes = count_below(edges, values := data[column])
        shares = weights / np.bincount(codes, weights)[codes]
        centers, means = (np.bincount(codes, shares * own) for own in (values, residuals))
        spreads = np.bincount(codes, shares * (values - centers[codes]) ** 2) ** 0.5
        errors = np.bincount(codes, (shares * (residuals - means[codes])) ** 2) ** 0.5
        return np.array([centers, spreads, means, errors])[:, np.bincount(codes) >= _FEWEST_ROWS]

    return tuple(map(binned, layout.sample.instruments))


def _residual(system: System) -> Floats:
    regression = system.regressions.treatment
    basis = regression.leading(system.layout.stage.n_main)
    coef = basis @ regression.explained[:, X] @ basis @ regression.whiten
    form = np.concatenate([-coef, combination(np.zeros(len(system.layout.terms)), x=1.0)])
    return np.concatenate([-regression.on_nuisance @ form, form])
