"""A large sample's Gram matrix from sums by bin, after Li and Wood (2020).

Each bin keeps the mean of y and of every function of x, and their slopes in w and z. Four rows with
the same sums then *stand in* for all its own. Strays are summed as they are.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastcapce._features.columns import TREATMENT
from fastcapce._features.families import LINEAR, Atom, Polynomials
from fastcapce._features.features import ZERO, Feature, Features
from fastcapce._moments.bins import BinnedSums, Bins
from fastcapce._moments.design import Sample, SamplingDesign
from fastcapce._moments.gram_passes import Grams, Means, SumsWithFeature
from fastcapce._moments.layout import Layout, require_finite
from fastcapce._moments.rows import Precision, Reader, Rows, read_weights
from fastcapce._moments.source import Pass
from fastcapce._moments.totals import WaitingSums
from fastcapce._threads import spans, total
from fastcapce._types import Floats, Integers
from fastcapce.kernels import _bins
from fastcapce.kernels._bins import CUBE, N_OWN, ONE, SQUARES, U, V, Y
from fastcapce.kernels._grouping import LAST_SHARE
from fastcapce.kernels._jit import frozen
from fastcapce.kernels._lanes import NARROW

_CHUNK_ROWS = 2**16  # They repay a sweep of the table, and their sorted copy takes 2.6 MB.
_BINS_AT_ONCE = 768  # Their stand-ins take about a megabyte.
_FLAT = 1e-12  # With less variance than this in u or v, a bin's rows share one value.
_GAUSS = 0.5 + 0.15**0.5 * np.array([-1.0, 0.0, 1.0])  # Where a parabola fits a cell best.
_SIDES = np.array([[-1.0], [1.0]])


class Binned(NamedTuple):
    """The `bins` that some moments were summed by, and the mean slope of each of their terms."""

    bins: Bins
    mean_slopes: Floats


def sum_by_bins(
    design: SamplingDesign, layout: Layout, bins: Bins, precision: Precision | None
) -> tuple[Floats, Binned]:
    """Return the features' Gram matrix, in which the terms meet only the regressors."""
    sample = design.samples.outcome
    if design.under(precision).shared is None:
        gram, slopes, _ = _sum_by_bins(sample, layout, bins, precision)
        return gram, Binned(bins, slopes)

    def find() -> tuple[Floats, Floats, _StandIns]:
        gram, slopes, table = _sum_by_bins(sample, layout, bins, None)
        return gram, slopes, _StandIns(table, 0, bins)

    gram, slopes, stand_ins = design.once(find, "bins", layout.without_outcome, bins)
    sums = _with_outcome(design, layout, bins, stand_ins)
    return layout.with_outcome(gram, sums), Binned(bins, slopes)


def _with_outcome(
    design: SamplingDesign, layout: Layout, bins: Bins, stand_ins: "_StandIns"
) -> Floats:
    """Return y's row of the Gram matrix, given the `stand_ins` of another outcome's bins."""
    x, y = layout.at.treatment.start, layout.at.outcome.start
    exactly = layout.outcome_sums(design.samples.outcome, moments_only=True)
    bins, source = bins.coarse.shared(design)  # No cell of x is used, so the scores' bins serve.
    sums = source.run(_OutcomeByBin(layout, bins, exactly))
    found, regressors = sums.of_strays, layout.features.leading(layout.n_regressors)
    weighted = stand_ins.weights * stand_ins.fitted(sums.by_bin[:, :3, None])
    found[layout.at.regressors] += regressors.sums(stand_ins.points, weighted).ravel()
    found[[x, y]] += sums.by_bin[:, 3:].sum(axis=0)
    return found


@dataclass(frozen=True, eq=False)
class _OutcomeByBin(Pass[BinnedSums[Floats, Floats]]):
    """The bins' sums that hold y, and the strays' sums of y times each feature."""

    layout: Layout
    bins: Bins
    exactly: SumsWithFeature

    def __call__(self, rows: Rows) -> BinnedSums[Floats, Floats]:
        found, roles = self.bins.locate(rows), self.layout.roles
        x = np.subtract(rows.column(TREATMENT), roles.columns[TREATMENT].center, dtype=np.float64)
        y = np.subtract(rows.column(roles.outcome), self.layout.outcome_center, dtype=np.float64)
        table = np.zeros((self.bins.count, 5))
        _bins.sum_outcome_by_bin(found.bins, found.places, x, y, read_weights(rows), table)
        return BinnedSums(table, self.exactly(found.strays))

    def cut(self, n_rows: int) -> list[slice]:
        return spans(n_rows, _CHUNK_ROWS)


def _sum_by_bins(
    sample: Sample, layout: Layout, bins: Bins, precision: Precision | None
) -> tuple[Floats, Floats, Floats]:
    """Return that Gram matrix, the terms' mean slopes, and the bins' sums."""
    at, functions = layout.at, _FunctionsOfX(layout, bins)
    read, skip = Reader(layout.grouping, precision), (at.terms.start, at.terms.stop)
    exactly = Grams(layout.features, read, skip), Means(layout.terms.derivative, 1.0)
    sums = sample.source.run(_SumsByBin(layout, bins, functions.parabolas, *exactly))
    table, of_slopes = np.split(sums.by_bin.table(), [bins.count])
    of_strays, slopes_of_strays = sums.of_strays[:-1], sums.of_strays[-1, at.terms]

    of_rows = Grams(functions.as_columns, read, skip)
    _, precisions = bins.middles(precision)

    def of_bins(span: slice) -> Floats:
        rows, lacking = _stand_ins(table[span], span.start, functions)
        [gram], x, y = of_rows(rows), at.treatment.start, at.outcome.start
        gram[[x, x, y, y], [x, y, x, y]] += (lacking @ precisions[span])[[0, 1, 1, 2]]
        return np.asarray(gram)

    gram = total(of_bins, spans(bins.count, _BINS_AT_ONCE)) + of_strays
    of_slopes[..., :N_OWN] = table[..., :N_OWN].reshape(-1, len(of_slopes), 3, N_OWN).sum(axis=0)
    of_slopes[:, 2] = of_slopes[..., V] = 0.0
    rows, _ = _stand_ins(of_slopes, 0, functions)
    slopes = Means(functions.slopes_as_columns, 1.0)(rows) + slopes_of_strays
    return require_finite(gram), slopes / sample.total_weight, table


@dataclass(frozen=True, eq=False)
class _FunctionsOfX:
    """The functions of x that a `layout`'s features hold, in the cells of some `bins`."""

    layout: Layout
    bins: Bins

    @cached_property
    def atoms(self) -> list[Atom]:
        """Those functions, with x itself first."""
        features = self.layout.features.items[self.layout.at.treatment] + self.layout.terms.items
        atoms = dict.fromkeys(atom for own, _ in features for atom in own)
        return [atom for atom in atoms if Feature((atom,)).uses_treatment]

    @property
    def parabolas(self) -> Floats:
        """Each one's three coefficients in each cell, padded to whole vectors."""
        cells, count = np.arange(len(self.bins.x.middles))[:, None], len(self.atoms)
        features = Features(tuple(Feature((atom,)) for atom in self.atoms))
        values = features.evaluate(self.bins.x.at(cells, _GAUSS).reshape(1, -1)).T
        found = np.zeros((len(cells), 3, -(-count // NARROW) * NARROW))
        fit = np.linalg.inv(np.vander(_GAUSS, increasing=True))
        found[..., :count] = fit @ values.reshape(len(cells), 3, count)
        return found.reshape(3 * len(cells), -1)

    @cached_property
    def as_columns(self) -> Features:
        """The features, of rows that hold each function in a further column."""
        start = len(self.layout.roles.columns)
        held = {atom: (Polynomials(j), LINEAR) for j, atom in enumerate(self.atoms, start)}
        return Features(
            tuple(
                Feature(tuple([held.get(atom, atom) for atom in atoms]), scale)
                for atoms, scale in self.layout.features
            )
        )

    @property
    def slopes_as_columns(self) -> Features:
        """The terms' slopes, of rows that hold each function's derivative there."""
        pairs = zip(self.layout.terms, self.as_columns.items[self.layout.at.terms], strict=True)
        return Features(tuple(own if term.uses_treatment else ZERO for term, own in pairs))


@dataclass(frozen=True, eq=False)
class _SumsByBin(Pass[BinnedSums[WaitingSums, Floats]]):
    """The bins' sums and then their derivatives'; the strays' Gram matrix and then their slopes."""

    layout: Layout
    bins: Bins
    parabolas: Floats
    exactly: Grams
    slopes: Means

    def __call__(self, rows: Rows) -> BinnedSums[WaitingSums, Floats]:
        layout, bins, parabolas = self.layout, self.bins, self.parabolas
        records, ends, strays = self._sorted(rows)
        given = parabolas, 1 / np.diff(bins.x.nodes), layout.outcome_center
        shape = bins.count + len(bins.w.middles), 3, N_OWN + parabolas.shape[1]

        def add_to(table: Floats) -> None:
            lines, split = table.reshape(-1, shape[2]), 3 * bins.count
            _bins.sum_by_bin(records, ends, *given, lines[:split], lines[split:])

        [gram], slopes = self.exactly(strays), np.zeros(len(layout.features))
        slopes[layout.at.terms] = self.slopes(strays)
        return BinnedSums(WaitingSums(shape, add_to), np.vstack([gram, slopes]))

    def _sorted(self, rows: Rows) -> tuple[Floats, Integers, Rows]:
        """Return the records of the rows in order of their bins, each bin's end, and the strays."""
        found = self.bins.locate(rows)
        records, ends = np.empty((rows.count, _bins.RECORD)), np.zeros(self.bins.count, np.int64)
        y = frozen(rows.column(self.layout.roles.outcome))
        _bins.sort_by_bin(found.bins, found.places, y, read_weights(rows), ends, records)
        return records, ends, found.strays

    def cut(self, n_rows: int) -> list[slice]:
        # Chunks of one length keep the peak of memory level. One thread adds while the others
        # sort, so a short last chunk leaves none of them idle.
        return [slice(at, min(at + _CHUNK_ROWS, n_rows)) for at in range(0, n_rows, _CHUNK_ROWS)]


class _StandIns:
    """The `points` (columns, rows) and `weights` of four rows for each bin of a `table`.

    The table starts at the `first` bin. The rows lie at the two points of Gauss's rule in w, which
    match three moments of u and are inside the bin; and at each, on either side of the regression
    of v on u.
    """

    def __init__(self, table: Floats, first: int, bins: Bins) -> None:
        sums = table[..., :N_OWN].transpose(1, 2, 0)
        mass = np.where(sums[0, ONE] > 0, sums[0, ONE], np.inf)
        plain, by_u, by_v = sums / mass
        u, v = plain[U], plain[V]
        of_u = np.where(by_u[U] - u * u > _FLAT, by_u[U] - u * u, np.inf)
        lean = (by_u[V] - u * v) / of_u
        of_v = by_v[V] - v * v - lean * (by_u[V] - u * v)
        of_v = np.where(of_v > _FLAT, of_v, np.inf)
        half_skew = (plain[CUBE] - u * (3 * by_u[U] - 2 * u * u)) / (2 * of_u)
        reach = np.sqrt(half_skew**2 + np.where(of_u < np.inf, of_u, 0.0))
        du = (half_skew + _SIDES * reach).repeat(2, axis=0)
        dv = np.tile(_SIDES * np.sqrt(np.where(of_v < np.inf, of_v, 0.0)), (2, 1))
        shares = (1 - _SIDES * half_skew / np.where(reach > 0, reach, 1.0)).repeat(2, axis=0) / 4
        self.weights = (shares * sums[0, ONE]).T.ravel()

        # The regression on u and v, as a combination of the three rows of sums.
        on_v = dv / of_v
        on_u = du / of_u - on_v * lean
        rule = np.stack([1 - on_u * u - on_v * v, on_u, on_v], axis=-1) / mass[:, None]
        self._rule = rule.swapaxes(0, 1)
        at_u, at_v = self.fitted(table[..., U : V + 1])
        of_z, of_w = np.divmod(first + np.arange(len(table)).repeat(4), len(bins.w.middles))
        w = bins.w.at(of_w, at_u.clip(0.0, LAST_SHARE))
        self.points = bins.points(bins.z, bins.z.at(of_z, at_v), w)

    def fitted(self, table: Floats) -> Floats:
        """Take some columns' sums (bins, 3, columns) to their values at these rows."""
        return np.asarray((self._rule @ table).reshape(len(self.weights), -1).T)


def _stand_ins(table: Floats, first: int, functions: _FunctionsOfX) -> tuple[Rows, Floats]:
    """Return those rows with y and the functions of x; and the sums of x², xy and y² they lack."""
    layout, stand_ins = functions.layout, _StandIns(table, first, functions.bins)
    data, weights, fitted = stand_ins.points, stand_ins.weights, stand_ins.fitted(table)
    x, y = fitted[N_OWN], fitted[Y]
    data[layout.roles.outcome] = y + layout.outcome_center
    held = (weights * [x * x, x * y, y * y]).reshape(3, -1, 4).sum(axis=2)
    columns = (*data, *fitted[N_OWN : N_OWN + len(functions.atoms)])
    return Rows(columns, len(weights), weights, grouped=True), table[..., SQUARES].T - held
