"""A set of features in the form that the fused kernels read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastcapce._types import Flags, Floats, Integers
from fastcapce.kernels import _fused
from fastcapce.kernels._jit import frozen

_NO_VALUES, _NO_ROWS = frozen(np.zeros((0, 0))), np.zeros((0, 0))
_NO_PAIRS = np.zeros((0, 2), np.int64)


class ScoreContrasts(NamedTuple):
    """Contrasts in the features, each of shape (m, k). A score is a residual times a side.

    Where there are no `sides`, the first `n_leading` features stand in for them.
    """

    sides: Floats
    residuals: Floats
    watched: Floats  # The directions in which a row's leverage is measured.
    n_leading: int
    n_narrow: int = 0  # The last so many residuals meet the first side alone.
    others: Floats | None = None  # More contrasts, of which some pairs are wanted for each row.
    # Pairs of narrow residuals, of which the second is really a side, and multiplies the first.
    multiplied: Integers = _NO_PAIRS

    @property
    def width(self) -> int:
        """The number of scores that each of the other residuals gives."""
        return len(self.sides) or self.n_leading

    @property
    def n_wide(self) -> int:
        """The number of those residuals."""
        return len(self.residuals) - self.n_narrow

    def width_of(self, residual: int) -> int:
        """Return the number of scores that one residual gives."""
        return self.width if residual < self.n_wide else 1

    @property
    def first_residual(self) -> int:
        """The place of the residuals among all the contrasts."""
        return len(self.sides) + (0 if self.others is None else len(self.others))

    def stacked(self) -> Floats:
        """Return all the contrasts, in order."""
        others = [] if self.others is None else [self.others]
        return np.concatenate([self.sides, *others, self.residuals, self.watched])


class Program(NamedTuple):
    """The arrays that `fastcapce.kernels._fused` describes. Data is always (columns, rows)."""

    families: Integers
    parameters: Floats
    products: Integers
    scales: Floats

    @classmethod
    def hermite_products(cls, degrees: Integers, scales: Floats) -> "Program":
        """Describe `scales[k]` × Π_j He_{degrees[k, j]}(column j)."""
        size = max(int(degrees.max()) + 1, 2)
        first = _fused.FIRST_ATOM + (size + 1) * np.arange(degrees.shape[1])
        families = [(_fused.HERMITE, j, at, size, 0, 0) for j, at in enumerate(first)]
        products = np.sort(np.where(degrees > 0, degrees + first, 0))[:, ::-1].astype(np.int64, "C")
        unbounded = np.array([0.0, 1.0, -np.inf, np.inf])
        return cls(np.array(families, np.int64), unbounded, products, np.array(scales, np.float64))

    def leading(self, count: int) -> "Program":
        """Describe the first so many features."""
        return Program(self.families, self.parameters, self.products[:count], self.scales[:count])

    def gram(self, data: Floats, weights: Floats, skip: tuple[int, int] = (0, 0)) -> Floats:
        """Return one Gram matrix of the features for each row of `weights`, shape (m, k, k).

        The features in the range `skip` get zeros, except against the features before them.
        """
        size = len(self.scales)
        out = np.zeros((len(weights), size, size))
        arguments = frozen(data), frozen(weights), *self, (*skip, len(out))
        scores = _NO_VALUES, _NO_VALUES, _NO_PAIRS, _NO_PAIRS, (0, 0), 0, _NO_PAIRS
        _fused.accumulate(*arguments, *scores, out, _NO_ROWS)
        return out

    def score_grams(
        self,
        data: Floats,
        weights: Floats,
        contrasts: ScoreContrasts,
        pairs: Sequence[tuple[int, int]],
        given: Floats | None = None,
        scored: Integers = _NO_PAIRS,
    ) -> tuple[Floats, Floats]:
        """Return Σ weight² × residual × residual × sides × sidesᵀ for `pairs`, and the leverages.

        Below those stands each row's weight times each `scored` pair of the stacked contrasts. The
        shapes are (pairs, width, width) and (1 + scored, rows). Narrow residuals' pairs are best
        last. Any `given` values stand for the last residual's.
        """
        width, n_sides = contrasts.width, len(contrasts.sides)
        out, n_rows = np.zeros((len(pairs), width, width)), data.shape[1]
        places = np.array(pairs, np.int64).reshape(-1, 2) + contrasts.first_residual
        n_wide = max(
            (m for m, pair in enumerate(pairs, 1) if max(pair) < contrasts.n_wide), default=0
        )
        own = _NO_VALUES if given is None else frozen(given[None])
        every = frozen(contrasts.stacked())
        multiplied = contrasts.multiplied + contrasts.first_residual
        scores = every, own, multiplied, places, (0, n_sides), len(contrasts.watched), scored
        program = self._only(np.asarray(every.any(axis=0))) if n_sides else self
        by_row = np.empty((1 + len(scored), n_rows))
        arguments = frozen(data), frozen(weights[None]), *program, (0, 0, n_wide), *scores
        _fused.accumulate(*arguments, out, by_row)
        return out, by_row

    def product_gram(
        self, data: Floats, weights: Floats, contrasts: Floats, scored: Integers, watched: Floats
    ) -> tuple[Floats, Floats]:
        """Return the Gram matrix of weight × each `scored` pair of contrasts, and the leverages."""
        every, count = frozen(np.concatenate([contrasts, watched])), len(scored)
        out, leverages, one = np.zeros((1, count, count)), np.empty((1, data.shape[1])), len(every)
        pairs, of_sides = np.array([[one, one]]), (one + 1, one + 1 + count)
        scores = every, _NO_VALUES, _NO_PAIRS, pairs, of_sides, len(watched)
        arguments = frozen(data), frozen(weights[None]), *self, (0, 0, 1), *scores, scored
        _fused.accumulate(*arguments, out, leverages)
        return out[0], leverages[0]

    def combine(self, data: Floats, contrasts: Floats) -> Floats:
        """Return `contrasts @ features`, shape (m, rows)."""
        out = np.empty((len(contrasts), data.shape[1]))
        _fused.combine(frozen(data), frozen(contrasts), *self, out)
        return out

    def sums(self, data: Floats, weights: Floats, used: Flags | None = None) -> Floats:
        """Return Σ `weights[m]` × features, shape (m, k); or zero, for those not `used`."""
        out = np.zeros((len(weights), len(self.scales)))
        program = self if used is None else self._only(used)
        _fused.add_up(frozen(data), frozen(weights), *program, out)
        return out

    def write(self, data: Floats, out: Floats, offset: int = 0) -> None:
        """Write the features into `out[:, offset:]`, skipping blocks where a spline is zero."""
        _fused.write(frozen(data), *self, out, offset)

    def _only(self, used: Flags) -> "Program":
        """Give the other features a scale of zero, so that the kernels never fill them."""
        return Program(self.families, self.parameters, self.products, self.scales * used)
