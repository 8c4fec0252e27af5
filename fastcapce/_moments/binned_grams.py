"""A large sample's Gram matrix from sums by bin, after Li and Wood (2020).

Each bin keeps the mean of y and of every function of x, and their slopes in w and z. Four rows with
the same sums then *stand in* for all its own. Strays are summed as they are.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastcapce._features.families import LINEAR, Atom, Polynomials
from fastcapce._features.features import ZERO, Feature, Features
from fastcapce._moments.bins import BinnedSums, Bins
from fastcapce._moments.design import Sample
from fastcapce._moments.gram_passes import Grams, Means
from fastcapce._moments.layout import Layout, require_finite
from fastcapce._moments.rows import Precision, Reader, Rows, read_weights
from fastcapce._moments.source import InMemory, Pass
from fastcapce._threads import spans
from fastcapce._types import Floats
from fastcapce.kernels import _bins
from fastcapce.kernels._bins import CUBE, N_OWN, ONE, SQUARES, U, V, Y
from fastcapce.kernels._grouping import LAST_SHARE
from fastcapce.kernels._jit import frozen
from fastcapce.kernels._lanes import NARROW

_CHUNK_ROWS = 2**17  # They repay a table, and their sorted copy takes a few megabytes.
_FLAT = 1e-12  # With less variance than this in u or v, a bin's rows share one value.
_GAUSS = 0.5 + 0.15**0.5 * np.array([-1.0, 0.0, 1.0])  # Where a parabola fits a cell best.
_SIDES = np.array([[-1.0], [1.0]])


class Binned(NamedTuple):
    """The `bins` that some moments were summed by, and the mean slope of each of their terms."""

    bins: Bins
    mean_slopes: Floats


def sum_by_bins(
    sample: Sample, layout: Layout, bins: Bins, precision: Precision | None
) -> tuple[Floats, Binned]:
    """Return the features' Gram matrix, in which the terms meet only the regressors."""
    at, functions = layout.at, _FunctionsOfX(layout, bins)
    read, skip = Reader(layout.grouping, precision), (at.terms.start, at.terms.stop)
    exactly = Grams(layout.features, read, skip), Means(layout.terms.derivative, 1.0)
    sums = sample.source.run(_SumsByBin(layout, bins, functions.parabolas, *exactly))
    table, of_slopes = np.split(sums.table.reshape(-1, 3, sums.table.shape[1]), [bins.count])
    of_strays, slopes_of_strays = sums.of_strays[:-1], sums.of_strays[-1, at.terms]

    rows, lacking = _stand_ins(table, functions)
    [gram] = InMemory(rows).run(Grams(functions.as_columns, read, skip)) + of_strays
    if precision is not None:
        lacking *= precision(bins.points(bins.z, bins.z.middles[:, None], bins.w.middles))
    x, y = at.treatment.start, at.outcome.start
    gram[[x, x, y, y], [x, y, x, y]] += lacking.sum(axis=1)[[0, 1, 1, 2]]

    of_slopes[..., :N_OWN] = table[..., :N_OWN].reshape(-1, len(of_slopes), 3, N_OWN).sum(axis=0)
    of_slopes[:, 2] = of_slopes[..., V] = 0.0
    rows, _ = _stand_ins(of_slopes, functions)
    slopes = Means(functions.slopes_as_columns, 1.0)(rows) + slopes_of_strays
    return require_finite(gram), Binned(bins, slopes / sample.total_weight)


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
class _SumsByBin(Pass[BinnedSums[Floats]]):
    """The bins' sums and then their derivatives'; the strays' Gram matrix and then their slopes."""

    layout: Layout
    bins: Bins
    parabolas: Floats
    exactly: Grams
    slopes: Means

    def __call__(self, rows: Rows) -> BinnedSums[Floats]:
        layout, bins, parabolas = self.layout, self.bins, self.parabolas
        own, places = bins.locate(rows)
        records, ends = np.empty((rows.count, _bins.RECORD)), np.zeros(bins.count, np.int64)
        y = frozen(rows.column(layout.roles.outcome))
        _bins.sort_by_bin(own, places, y, read_weights(rows), ends, records)
        table = np.empty((3 * (bins.count + len(bins.w.middles)), N_OWN + parabolas.shape[1]))
        table[3 * bins.count :] = 0.0
        given = parabolas, 1 / np.diff(bins.x.nodes), layout.outcome_center
        _bins.sum_by_bin(records, ends, *given, *np.split(table, [3 * bins.count]))
        strays = rows.take(np.flatnonzero(own < 0))
        [gram], slopes = self.exactly(strays), np.zeros(len(layout.features))
        slopes[layout.at.terms] = self.slopes(strays)
        return BinnedSums(table, np.vstack([gram, slopes]))

    def cut(self, n_rows: int) -> list[slice]:
        return spans(n_rows, _CHUNK_ROWS)


def _stand_ins(table: Floats, functions: _FunctionsOfX) -> tuple[Rows, Floats]:
    """Return four rows for each bin of a `table`, and the sums of x², xy and y² that those lack.

    They lie at the two points of Gauss's rule in w, which match three moments of u and are inside
    the bin; and at each, on either side of the regression of v on u.
    """
    layout, bins = functions.layout, functions.bins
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

    # The regression on u and v, as a combination of the three rows of sums.
    on_v = dv / of_v
    on_u = du / of_u - on_v * lean
    rule = np.stack([1 - on_u * u - on_v * v, on_u, on_v], axis=-1) / mass[:, None]
    fitted = (rule.swapaxes(0, 1) @ table).reshape(4 * len(table), -1).T
    of_z, of_w = np.divmod(np.arange(len(table)).repeat(4), len(bins.w.middles))
    w = bins.w.at(of_w, fitted[U].clip(0.0, LAST_SHARE))
    data = bins.points(bins.z, bins.z.at(of_z, fitted[V]), w)
    x, y, weights = fitted[N_OWN], fitted[Y], (shares * sums[0, ONE]).T.ravel()
    data[layout.roles.outcome] = y + layout.outcome_center
    held = (weights * [x * x, x * y, y * y]).reshape(3, -1, 4).sum(axis=2)
    columns = (*data, *fitted[N_OWN : N_OWN + len(functions.atoms)])
    return Rows(columns, len(weights), weights, grouped=True), sums[:, SQUARES] - held
