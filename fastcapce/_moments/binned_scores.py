"""The products of a large sample's scores, from those of its residuals in each bin."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastcapce._moments.bins import BinAxis, BinnedSums, Bins, Located
from fastcapce._moments.design import SamplingDesign
from fastcapce._moments.gram_passes import Grams
from fastcapce._moments.layout import Layout
from fastcapce._moments.rows import Precision, Reader, Rows
from fastcapce._moments.score_passes import INFLUENTIAL, ProductsByRow, Riders, RowProducts, Scores
from fastcapce._moments.source import InMemory, Pass
from fastcapce._threads import spans
from fastcapce._types import Flags, Floats, Integers
from fastcapce.kernels import _bins
from fastcapce.kernels._jit import frozen
from fastcapce.kernels._linalg import squared_norms

_CHUNK_ROWS, _AT_ONCE = 2**17, 2**16  # Rows that repay a table; and that are copied at a time.


class TabulatedResiduals:
    """Some `contrasts` of the features, as tables from which a row's values take a few steps.

    Each is a surface over x and w, one over z and w, and multiples of x and y. Any `given` function
    of x and w stands for the last.
    """

    def __init__(
        self, layout: Layout, bins: Bins, contrasts: Floats, given: Precision | None = None
    ) -> None:
        at, roles = layout.at, layout.roles
        self._columns, self._count = (roles.treatment, roles.outcome), len(contrasts)
        of_x, of_z = np.zeros(contrasts.shape), np.zeros(contrasts.shape)
        of_x[:, at.terms] = contrasts[:, at.terms]
        of_z[:, at.regressors] = contrasts[:, at.regressors]
        # A residual with no instrument in it needs only the one surface.
        alone = ~contrasts[:, at.instruments].any(axis=1)
        of_x[alone] += of_z[alone]
        of_z[alone] = 0.0

        def surfaces(axis: BinAxis, parts: Floats, last: Precision | None) -> _bins.Surfaces:
            points = bins.points(axis, axis.nodes[:, None], bins.w.nodes)
            owners = np.flatnonzero(parts.any(axis=1))
            heights = layout.features.combine(points, parts[owners])
            if last is not None:
                heights, owners = np.vstack([heights, last(points)]), np.r_[owners, len(parts) - 1]
            return heights.reshape(len(owners), len(axis.nodes), len(bins.w.nodes)), owners

        self._tables: _bins.ResidualTables = (
            (float(roles.columns[roles.treatment].center), float(layout.outcome_center)),
            contrasts.take([at.treatment.start, at.outcome.start], axis=1),
            surfaces(bins.x, of_x, given),
            surfaces(bins.z, of_z, None),
        )

    def __call__(self, found: Located) -> Floats:
        """Return the residuals, which are right for the rows that are in a bin."""
        values = np.empty((self._count, found.rows.count))
        _bins.look_up(self._tables, found.places, *self._x_and_y(found.rows), values)
        return values

    def add_products(self, found: Located, pairs: Integers, out: Floats) -> None:
        """Add those of some `pairs` of residuals to `out` (pairs, bins)."""
        x, y = self._x_and_y(found.rows)
        _bins.add_products_by_bin(self._tables, found.bins, found.places, x, y, pairs, out)

    def _x_and_y(self, rows: Rows) -> tuple[Floats, Floats]:
        x, y = (frozen(rows.column(j)) for j in self._columns)
        return x, y


def products_by_bins(
    design: SamplingDesign,
    layout: Layout,
    bins: Bins,
    scores: Scores,
    pairs: Sequence[tuple[int, int]],
) -> RowProducts:
    """Return what `ProductsByRow` would, for rows of equal weight and sides of z and w alone."""
    contrasts, (points, precisions) = scores.contrasts, bins.middles(scores.read.precision)
    # A row's leverage varies within its bin, so any bin that comes near has its rows examined.
    leverages = precisions * squared_norms(scores.inputs.combine(points, contrasts.watched))
    bins, source = bins.coarse.shared(design)
    # Efficient weights and lone sides multiply a residual as they stand at its bin's middle.
    tabulated, (owners, lone_sides) = contrasts.residuals.copy(), contrasts.multiplied.T
    factors = np.tile(precisions, (len(tabulated), 1))
    factors[owners] *= scores.inputs.combine(points, tabulated[lone_sides])
    tabulated[lone_sides] = 0.0
    if scores.given is not None:
        factors[-1] = 1.0
    residuals = TabulatedResiduals(layout, bins, tabulated, scores.given)
    exactly = ProductsByRow(scores._replace(riders=None), pairs)
    examined = leverages > INFLUENTIAL / 2
    sums = source.run(_ProductsByBin(bins, residuals, exactly, examined, scores.riders))
    for table, (i, j) in zip(sums.by_bin, pairs, strict=True):
        table *= factors[i] * factors[j]
    n_wide = sum(max(pair) < contrasts.n_wide for pair in pairs)
    grams = np.zeros((len(pairs), *[len(scores.features)] * 2))
    if n_wide:
        rows = Rows(tuple(points), bins.count, multipliers=sums.by_bin[:n_wide])
        grams[:n_wide] = InMemory(rows).run(Grams(scores.features, Reader(layout.grouping)))
    grams[n_wide:, 0] = grams[n_wide:, :, 0] = scores.features.sums(points, sums.by_bin[n_wide:])
    if len(sides := contrasts.sides[:, : len(scores.features)]):
        grams = sides @ grams @ sides.T
    sums.of_strays.products += grams
    return sums.of_strays


@dataclass(frozen=True, eq=False)
class _ProductsByBin(Pass[BinnedSums[Floats, RowProducts]]):
    bins: Bins
    residuals: TabulatedResiduals
    exactly: ProductsByRow
    examined: Flags  # The bins whose rows count as strays.
    riders: Riders | None  # They are not binned.

    def __call__(self, rows: Rows) -> BinnedSums[Floats, RowProducts]:
        pairs, strays = np.array(self.exactly.pairs, np.int64), []
        table, of_riders = np.zeros((len(pairs), len(self.examined))), np.zeros(())
        for span in spans(rows.count, _AT_ONCE):
            found = self.bins.locate(rows.take(span))
            if self.examined.any():
                found = found._replace(bins=np.where(self.examined[found.bins], -1, found.bins))
            self.residuals.add_products(found, pairs, table)
            strays.append(found.strays)
            if self.riders is not None:
                data, [weights], _ = Reader()(found.rows)
                of_riders = of_riders + self.riders.gram(data, weights)
        exact = self.exactly(Rows.joined(strays))
        exact.of_riders += of_riders
        return BinnedSums(table, exact)

    def cut(self, n_rows: int) -> list[slice]:
        return spans(n_rows, _CHUNK_ROWS)
