"""The first stage's residuals in bins of each instrument, which let a plot show the data."""

import numpy as np

from fastcapce._features.products import Features
from fastcapce._systems.layout import X
from fastcapce._systems.system import System
from fastcapce._types import Floats
from fastcapce.kernels._grouping import count_below

_MOST_BINS, _ROWS_PER_BIN = 20, 10  # As in a usual binned scatter plot.
_FEWEST_ROWS = 3  # A smaller bin has no spread to show, and would give its rows away.


def binned_residuals(system: System) -> tuple[Floats, ...]:
    """Return each instrument's mean, the mean residual and its standard error, shape (3, bins).

    They are of the pilot rows, and of x's fit on the nuisance and the functions of z alone.
    """
    layout, regression = system.layout, system.regressions.treatment
    part, stop = system.noise.parts.treatment, layout.at.main.stop
    form, basis = np.zeros(len(regression.partialled)), regression.leading(layout.stage.n_main)
    form[: len(regression.among_instruments)] = (
        -(basis @ regression.explained[:, X]) @ basis @ regression.whiten
    )
    form[X] = 1.0
    form = np.concatenate([-regression.on_nuisance @ form, form])[np.r_[:stop, X]]
    items, data = system.features(part).items, part.pilot.read()
    features = Features((*items[:stop], items[X]))
    chunks = features.chunks(part.pilot.count)
    residuals = np.concatenate([features.values(data[:, span], form) for span in chunks])
    weights = part.pilot_weights()
    weights /= weights.mean()

    def binned(column: int) -> Floats:
        spans = min(max(len(weights) // _ROWS_PER_BIN, 2), _MOST_BINS)
        edges = np.array(layout.sample.profiles[column].cells(spans)[1:-1])
        codes = count_below(edges, data[column])
        masses = np.bincount(codes, weights)
        shares = weights / masses[codes]
        values, means = (np.bincount(codes, shares * own) for own in (data[column], residuals))
        errors = np.sqrt(np.bincount(codes, (shares * (residuals - means[codes])) ** 2))
        return np.array([values, means, errors])[:, np.bincount(codes) >= _FEWEST_ROWS]

    return tuple(map(binned, layout.sample.instruments))
