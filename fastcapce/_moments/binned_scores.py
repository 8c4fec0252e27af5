"""The products of a large sample's scores, from those of its residuals in each bin."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastcapce._moments.bins import BinnedSums, Bins, Located
from fastcapce._moments.design import SamplingDesign
from fastcapce._moments.gram_passes import Grams
from fastcapce._moments.layout import Layout
from fastcapce._moments.rows import Precision, Reader, Rows
from fastcapce._moments.score_passes import INFLUENTIAL, ProductsByRow, Riders, RowProducts, Scores
from fastcapce._moments.source import InMemory, Pass
from fastcapce._threads import spans
from fastcapce._types import Flags, Floats
from fastcapce.kernels import _bins
from fastcapce.kernels._linalg import squared_norms

_CHUNK_ROWS, _AT_ONCE = 2**17, 2**15  # Rows that repay a table; and that stay in the cache.


class TabulatedResiduals:
    """Some `contrasts` of the features, as tables from which a row's values take a few steps.

    Each is a surface over x and w, one over z and w, and multiples of x and y. Any `given` function
    of x and w stands for the last.
    """

    def __init__(
        self, layout: Layout, bins: Bins, contrasts: Floats, given: Precision | None = None
    ) -> None:
        at, roles, x = layout.at, layout.roles, bins.x
        self._centers = {j: roles.columns[j].center for j in (roles.treatment, roles.outcome)}
        self._multiples = contrasts[:, [at.treatment.start, at.outcome.start]]
        of_x, of_z = np.zeros(contrasts.shape), np.zeros(contrasts.shape)
        of_x[:, at.terms], of_z[:, at.regressors] = (
            contrasts[:, at.terms],
            contrasts[:, at.regressors],
        )
        # A residual with no instrument in it needs only the one surface.
        alone = ~contrasts[:, at.instruments].any(axis=1)
        of_x[alone] += of_z[alone]
        self._surfaces = list[tuple[int, int, Floats]]()
        for place, axis, parts, used in ((0, x, of_x, of_x.any(axis=1)), (2, bins.z, of_z, ~alone)):
            points, found = bins.points(axis, axis.nodes[:, None], bins.w.nodes), {}
            if numbers := np.flatnonzero(used).tolist():
                found = dict(
                    zip(numbers, layout.features.combine(points, parts[used]), strict=True)
                )
            if given is not None and axis is x:
                found[len(contrasts) - 1] = given(points)
            self._surfaces += [
                (j, place, own.reshape(len(axis.nodes), -1)) for j, own in found.items()
            ]

    def __call__(self, located: Located) -> Floats:
        """Return the residuals, which are right for the rows that are in a bin."""
        rows, _, places = located
        centered = np.empty((len(self._centers), rows.count))
        for out, (column, center) in zip(centered, self._centers.items(), strict=True):
            np.subtract(rows.column(column), center, out=out, dtype=np.float64)
        values = self._multiples @ centered
        for j, place, surface in self._surfaces:
            _bins.add_surface(places[place], places[1], surface, values[j])
        return values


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
    residuals = TabulatedResiduals(layout, bins, contrasts.residuals, scores.given)
    exactly = ProductsByRow(scores._replace(riders=None), pairs)
    examined = leverages > INFLUENTIAL / 2
    sums = source.run(_ProductsByBin(bins, residuals, exactly, examined, scores.riders))
    n_weighted = len(contrasts.residuals) - (scores.given is not None)
    for table, pair in zip(sums.by_bin, pairs, strict=True):
        table *= precisions ** sum(number < n_weighted for number in pair)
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
            _bins.add_products_by_bin(found.bins, self.residuals(found), pairs, table)
            strays.append(found.strays)
            if self.riders is not None:
                data, [weights], _ = Reader()(found.rows)
                of_riders = of_riders + self.riders.gram(data, weights)
        exact = self.exactly(Rows.joined(strays))
        exact.of_riders += of_riders
        return BinnedSums(table, exact)

    def cut(self, n_rows: int) -> list[slice]:
        return spans(n_rows, _CHUNK_ROWS)
