"""Whether a large fit may sum its rows by bins, and whether those bins then proved fine enough."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fastcapce._data.frame import ModelFrame
from fastcapce._data.profile import Profile
from fastcapce._features.columns import TREATMENT
from fastcapce._features.families import Splines
from fastcapce._moments.binned_scores import TabulatedResiduals
from fastcapce._moments.bins import BinAxis, Bins
from fastcapce._moments.design import Sample
from fastcapce._moments.layout import Layout
from fastcapce._moments.rows import Reader
from fastcapce._solvers.solution import Solution

_FEWEST_ROWS = 2**17  # With fewer, the table of bins costs more than it saves.
_ROWS_PER_BIN = 16  # Likewise.
_MOST_BINS = 2**14  # Their table takes some 20 MB, which each partition of a cluster must send.
_TAIL = 0.001  # The rows in tails of this mass are summed as they are.
# So are those in a long tail, whose cells would be wide: rows further beyond the outer percentiles
# than this share of the distance between those. A normal law's tails of that mass start there.
_PERCENTILES, _REACH = np.array([0.01, 0.99]), 1 / 6
# Beside its splines' knots, a column gets so many cells for each of their spans, and in all.
_PER_SPAN, _FEWEST_CELLS = 3, 48
_OF_Z_ALONE, _OF_X = 512, 256  # The cells of z where w has few, and of x.
_QUANTILES, _HEAP = 4096, 16  # A value that fills so many of those is a heap.
_SLIVER = 1e-5  # Of a column's range.
# Their bias is of the fourth order, and must fall with the standard errors past so many rows.
_FINER_FROM = 2**20
# What the tables may miss of a residual, as a share of it. That adds a hundredth to its variance.
_MOST_MISSED = 0.1
# How far the effect may vary within a bin, times the first stage's noise, as a share of ε. Sums by
# bin lack that product's curvature, which moves an answer by up to as many errors.
_MOST_WITHIN = 0.125
_CHECKED_ROWS = 4096

_NO_COVARIATE = BinAxis(None, np.array([0.0, 1.0]), np.zeros(1))


def choose_bins(frame: ModelFrame, layout: Layout) -> Bins | None:
    """Return bins for one large sample whose features depend on x, one z and at most one w."""
    design, roles = frame.design, frame.roles
    if design.two_samples or design.absorbs or design.n_rows[0] < _FEWEST_ROWS:
        return None
    if roles.controls or roles.endogenous or max(len(roles.covariates), len(roles.instruments)) > 1:
        return None
    if layout.features.computed:
        return None
    return design.once(partial(_bins_for, frame, layout), "nodes", layout.without_outcome)


def _bins_for(frame: ModelFrame, layout: Layout) -> Bins | None:
    roles, [n_rows] = frame.roles, frame.design.n_rows
    splines = {own for atoms, _ in layout.features for own, _ in atoms if isinstance(own, Splines)}

    def axis(column: int, fewest: int) -> BinAxis:
        profile, knots = frame.profiles[column], [s.knots for s in splines if s.column == column]
        if column != TREATMENT and (levels := profile.levels) is not None:
            levels = np.asarray(levels, np.float64)
            return BinAxis(column, np.append(levels, 2 * levels[-1] - levels[0]), levels)
        count = max([fewest, *(_PER_SPAN * (len(own) - 1) for own in knots)])
        return _cells(profile, round(count * max(n_rows / _FINER_FROM, 1.0) ** (1 / 8)), knots)

    w = axis(roles.covariates[0], _FEWEST_CELLS) if roles.covariates else _NO_COVARIATE
    z = axis(roles.instruments[0], max(_FEWEST_CELLS, _OF_Z_ALONE // max(len(w.middles), 1)))
    bins = Bins(len(roles.columns), axis(TREATMENT, _OF_X), w, z)
    most = min(n_rows / _ROWS_PER_BIN, _MOST_BINS)
    return bins if 0 < bins.count <= most and len(bins.x.middles) else None


def _cells(profile: Profile, count: int, knots: Sequence[Sequence[float]]) -> BinAxis:
    """Place nodes at some `knots`, and `count` more between equal counts and equal widths."""
    values = profile.quantiles(np.linspace(_TAIL, 1 - _TAIL, _QUANTILES))
    first, last = profile.quantiles(_PERCENTILES)
    reach = _REACH * (last - first)
    values = values[(first - reach <= values) & (values <= last + reach)]
    low, high = values[0], values[-1]
    measure = np.linspace(0, 1, len(values)) + (values - low) / (high - low or 1.0)
    nodes = np.concatenate([np.interp(np.linspace(0, 2, count + 1), measure, values), *knots])
    heaps, sliver = values[_HEAP:][values[_HEAP:] == values[:-_HEAP]], (high - low) * _SLIVER
    if profile.index == TREATMENT:  # A heap gets a cell to itself, as its errors would not cancel.
        nodes = np.r_[nodes, heaps, heaps + sliver]
    # The last cell goes just past the greatest value, which many rows may share.
    nodes = np.unique([*nodes[(low <= nodes) & (nodes <= high)], high + sliver])
    # A bin's mean may be far from its middle, as where many rows share one value.
    inside = values[values < nodes[-1]]
    codes, halves = nodes.searchsorted(inside, "right") - 1, (nodes[1:] + nodes[:-1]) / 2
    sums, counts = (np.bincount(codes, own, len(halves)) for own in (inside, None))
    return BinAxis(profile.index, nodes, (sums + halves) / (counts + 1))


def fine_enough(solution: Solution, pilot: Sample) -> bool:
    """Tell whether the bins that a fit took, if any, hide little beside its noise on the pilot."""
    moments, coef = solution.moments, solution.coef
    if moments.binned is None:
        return True
    bins, layout = moments.binned.bins.coarse, moments.layout
    rows = pilot.source.pilot(_CHECKED_ROWS)
    contrasts = np.array([*moments.residuals(coef), moments.regressions.outcome.of_treatment])
    data, [weights], _ = Reader(None, moments.precision)(rows)
    exact = layout.features.combine(data, contrasts)
    _, own, _ = located = bins.locate(rows)
    tabulated = TabulatedResiduals(layout, bins, contrasts)(located)
    weights, slopes, moved = weights * (own >= 0), layout.terms.derivative, data.copy()
    if bins.w.column is not None:
        moved[bins.w.column] = bins.w.middles[own % len(bins.w.middles)]
    within = exact[1] * (slopes.values(data, coef) - slopes.values(moved, coef))
    missed, noise = np.square([tabulated - exact, exact]) @ weights
    close = (missed <= _MOST_MISSED**2 * noise).all()
    return bool(close and within**2 @ weights <= _MOST_WITHIN**2 * noise[0])
