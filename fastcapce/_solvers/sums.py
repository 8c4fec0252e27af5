"""Passes over the rows. Everything else in a solver works on the small matrices that they give."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from fastcapce import _checks
from fastcapce._bases.families import Polynomials
from fastcapce._bases.features import Features, members
from fastcapce._bases.instruments import FirstStage
from fastcapce._sample.rows import Rows
from fastcapce._sample.sample import TREATMENT, Sample
from fastcapce._threads import for_each, total
from fastcapce._types import Floats, Integers
from fastcapce.kernels._grouping import add_by_group, group_rows

# Sorting rows by spline span leaves most features zero in each block, which pays above this many.
_WORTH_GROUPING = 20


class Precision(Protocol):
    """Further weights, as a function of a chunk of rows."""

    def __call__(self, data: Floats) -> Floats:
        """Return a weight for each row of `data` (columns, rows)."""


@dataclass(frozen=True, eq=False)
class Layout:
    """The features of a fit, in order: nuisance B, instruments A, terms Φ, x and y.

    B and A together are the *regressors*; Φ, x and y are the *targets*.
    """

    sample: Sample
    stage: FirstStage
    terms: Features
    centered: bool = True  # Whether y is taken less its mean.

    def __post_init__(self) -> None:
        size = self.n_regressors + len(self.terms)
        _checks.term_count("the model, with its instruments,", size, "Lower the degrees.")

    def pilot(self) -> "Layout":
        """Return the layout on the pilot rows, sorted once for the several passes over them."""
        parts = [rows.pilot for rows in self.sample.parts]
        if self.grouping:
            for i, rows in enumerate(parts):
                data, order = group_rows(rows.read(), *self.grouping)
                labels = replace(rows, columns=()).take(order)
                parts[i] = replace(labels, columns=tuple(data), grouped=True)
        other = replace(self, sample=replace(self.sample, parts=tuple(parts)))
        other.__dict__["features"] = self.features  # Spares compiling them again.
        return other

    @property
    def n_nuisance(self) -> int:
        """The number of features in B."""
        return len(self.stage.nuisance)

    @property
    def n_regressors(self) -> int:
        """The number of features in B and A."""
        return self.n_nuisance + len(self.stage.excluded)

    @cached_property
    def grouping(self) -> tuple[int, Floats] | None:
        """The column and the edges by which it pays to sort rows, if it does."""
        splines = self.stage.grouping
        if splines is None or len(splines.knots) <= 5 or len(self.features) <= _WORTH_GROUPING:
            return None
        return splines.column, np.array(splines.knots[1:-1])

    @cached_property
    def regressors(self) -> Features:
        """B and A."""
        return Features((*self.stage.nuisance, *self.stage.excluded))

    @cached_property
    def features(self) -> Features:
        """All of them."""
        x, y = self.sample.columns[TREATMENT], self.sample.columns[-1]
        treatment = members(Polynomials(TREATMENT, x.center), [1])
        outcome = members(Polynomials(self.sample.outcome, y.center * self.centered), [1])
        return Features((*self.regressors, *self.terms, *treatment, *outcome))


class Score(NamedTuple):
    """One sample's share in an estimate's error: `effect @ Σ weight × residual × features`."""

    part: int
    residual: Floats  # A linear form in the layout's features.
    effect: Floats  # Over as many of the leading features as it has columns.


def grams(
    layout: Layout,
    rows: Rows,
    precision: Precision | None = None,
    multipliers: Callable[[slice], Floats] | None = None,
    *,
    moments_only: bool = False,
) -> Floats:
    """Return Gram matrices (m, k, k) of the features: one, or one for each row of multipliers.

    With `moments_only`, the terms meet only the regressors. That halves the work of a sieve, and
    loses just the means to compute sums of squared residuals.
    """
    skip = (layout.n_regressors, layout.n_regressors + len(layout.terms) * moments_only)

    def add(span: slice) -> Floats:
        data, weights, order = _read(layout, rows, span, precision)
        if multipliers is None:
            return layout.features.gram(data, weights[None], skip)
        return layout.features.gram(data, multipliers(span)[:, order] * weights, skip)

    with np.errstate(over="ignore", invalid="ignore"):
        sums: Floats = total(add, layout.features.chunks(rows.count))
    return _finite(sums)


def covariances(
    layout: Layout, precision: Precision | None, errors: Sequence[Sequence[Score]]
) -> list[Floats]:
    """Return the robust or clustered covariance of each sum of scores, in one pass per sample."""
    results = [np.zeros((len(error[0].effect),) * 2) for error in errors]
    for part, rows in enumerate(layout.sample.parts):
        cells = [
            (result, a, b)
            for result, error in zip(results, errors, strict=True)
            for a, b in itertools.product(error, repeat=2)
            if a.part == b.part == part
        ]
        if cells:
            meat = _meats(layout, rows, precision, [cell[1:] for cell in cells])
            for result, a, b in cells:
                result += (
                    a.effect @ meat(a, b)[: a.effect.shape[1], : b.effect.shape[1]] @ b.effect.T
                )
    return [_finite((result + result.T) / 2) for result in results]


def residuals(layout: Layout, rows: Rows, form: Floats) -> Floats:
    """Evaluate one linear form in the features, on rows that fit in memory."""
    parts: list[Floats] = []
    for_each(
        lambda span: layout.features.combine(rows.read(span), form[None])[0],
        layout.features.chunks(rows.count),
        parts.append,
    )
    return np.concatenate(parts)


def _read(
    layout: Layout, rows: Rows, span: slice, precision: Precision | None
) -> tuple[Floats, Floats, Integers | slice]:
    data, weights = rows.read(span), rows.read_weights(span)
    order: Integers | slice = slice(None)
    if layout.grouping and not rows.grouped:
        data, order = group_rows(data, *layout.grouping)
        weights = weights if rows.weights is None else weights[order]
    if precision is not None:
        weights *= precision(data)
    return data, weights, order


def _meats(
    layout: Layout, rows: Rows, precision: Precision | None, needed: Sequence[tuple[Score, Score]]
) -> Callable[[Score, Score], Floats]:
    """Return a function that gives, for two scores, the sum of their features' outer products."""
    distinct = {id(score.residual): score.residual for score, _ in needed}
    index = {key: position for position, key in enumerate(distinct)}
    forms = np.array(list(distinct.values()))
    wide = any(score.effect.shape[1] > layout.n_regressors for score, _ in needed)
    features = layout.features if wide else layout.regressors

    def places(a: Score, b: Score) -> tuple[int, int]:
        return index[id(a.residual)], index[id(b.residual)]

    def weighted_residuals(span: slice) -> tuple[Floats, Floats, Integers | slice]:
        data, weights, order = _read(layout, rows, span, precision)
        values = layout.features.combine(data, forms)
        values *= weights
        return data, values, order

    if (clusters := rows.clusters) is not None:
        shape = (len(forms), rows.n_clusters, len(features))
        _checks.memory("the clustered covariance", 8 * math.prod(shape), "Use a smaller model.")
        sums = np.zeros(shape)

        def scores(span: slice) -> tuple[Floats, Floats, Integers]:
            data, values, order = weighted_residuals(span)
            return features.evaluate(data), values, clusters[span][order]

        chunks = layout.features.chunks(rows.count, stored=2 * len(features))
        for_each(scores, chunks, lambda chunk: add_by_group(*chunk, sums))
        return lambda a, b: sums[places(a, b)[0]].T @ sums[places(a, b)[1]]

    pairs = sorted({tuple(sorted(places(a, b))) for a, b in needed})

    def add(span: slice) -> Floats:
        data, values, _ = weighted_residuals(span)
        products = np.empty((len(pairs), values.shape[1]))
        with np.errstate(over="ignore"):
            for product, (i, j) in zip(products, pairs, strict=True):
                np.multiply(values[i], values[j], out=product)
        return features.gram(data, products)

    meats = total(add, layout.features.chunks(rows.count, stored=len(pairs)))
    return lambda a, b: meats[pairs.index(tuple(sorted(places(a, b))))]


def _finite(sums: Floats) -> Floats:
    if not np.isfinite(sums).all():
        raise ValueError("the model's terms overflow on these data. Rescale the largest columns.")
    return sums
