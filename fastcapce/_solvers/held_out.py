"""Choosing penalties and kernels on held-out rows, from two Gram matrices for each sample."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastcapce._linalg import square_root
from fastcapce._solvers import sums
from fastcapce._solvers.ridge import Ridge
from fastcapce._solvers.sums import Layout
from fastcapce._solvers.two_stage import Reduced, TwoStage, smoother
from fastcapce._types import Flags, Floats

_HELD_OUT = 4  # One row or cluster in this many.


def split_grams(layout: Layout, seed: int) -> list[Floats]:
    """Return each sample's Gram matrices (2, k, k): of its training rows, and of the others."""
    return [_split(layout, part, seed) for part in range(len(layout.sample.parts))]


def _split(layout: Layout, part: int, seed: int) -> Floats:
    rows = layout.sample.parts[part]

    def draw(count: int, start: int) -> Flags:
        return np.random.default_rng([seed, part, start]).permutation(count) < count / _HELD_OUT

    by_cluster = None if rows.clusters is None else draw(rows.n_clusters, 0)

    def multipliers(span: slice) -> Floats:
        if rows.clusters is None or by_cluster is None:
            held = draw(span.stop - span.start, span.start)
        else:
            held = by_cluster[rows.clusters[span]]
        return np.array([~held, held], np.float64)

    return sums.grams(layout, rows, multipliers=multipliers)


def second_stage_errors(split: Reduced, ridge: Ridge) -> Floats:
    """Return the held-out squared error under each of a stack of roots."""
    coef = ridge.gain(split.design[0]) @ split.target[0]
    return np.asarray(((split.target[1] - split.design[1] @ coef) ** 2).sum(axis=(-2, -1)))


def stacked(root: Floats, strengths: Sequence[float] | Floats, free: Floats | None) -> Ridge:
    """Return one ridge that stands for each of some positive strengths."""
    return Ridge(root / np.sqrt(strengths)[:, None, None], 1.0, free)


class KernelSearch(NamedTuple):
    """The kernels to try, as roots over the layout's regressors and terms, and the penalties.

    Without `lambda2` the outcome's first stage is least squares, as in Kernel IV. The `free`
    directions, which are the controls, are never penalised.
    """

    instrument_roots: Sequence[Floats]
    term_roots: Sequence[Floats]
    free_regressors: Floats
    free_terms: Floats | None
    grids: Mapping[str, Sequence[float]]

    def plan(
        self, base: TwoStage, grams: Sequence[Floats], root: Floats, chosen: Mapping[str, float]
    ) -> TwoStage:
        """Give `base` the first-stage penalties N₁λ₁ and N₂λ₂."""

        def ridge(name: str, gram: Floats) -> Ridge | None:
            if name not in chosen:
                return None
            return Ridge(root, chosen[name] * float(gram[0, 0]), self.free_regressors)

        return replace(
            base, for_terms=ridge("lambda1", grams[0]), for_outcome=ridge("lambda2", grams[-1])
        )

    def penalty(
        self, layout: Layout, grams: Sequence[Floats], root: Floats, lambda3: Floats, xi: Floats
    ) -> Ridge:
        """Return the ridge N₂ξI + N₂λ₃M⁻¹, where M = PᵀP, stacked like `lambda3` and `xi`."""
        terms = slice(layout.n_regressors, -2)
        mass = float(grams[-1][0, 0])
        if not (lambda3.any() or xi.any()):
            return Ridge(root, 0.0, self.free_terms)
        if not lambda3.any():
            return Ridge(root / np.sqrt(xi)[..., None, None], mass, self.free_terms)
        factor = square_root(grams[0][terms, terms])[0]
        _, values, vectors = np.linalg.svd(factor @ root, full_matrices=False)
        sizes = values / np.sqrt(xi[..., None] * values**2 + lambda3[..., None])
        return Ridge(root @ vectors.T * sizes[..., None, :], mass, self.free_terms)

    def run(self, base: TwoStage, split: Sequence[Floats]) -> tuple[int, int, dict[str, float]]:
        """Return the best instrument kernel, term kernel and penalties.

        Second-stage errors cannot compare instrument kernels, as each has its own target, so those
        go by how well they predict the outcome and the treatment.
        """
        layout, training = base.layout, [gram[0] for gram in split]
        q, lambda1 = layout.n_regressors, self.grids["lambda1"]
        factors = [square_root(gram[:q, :q]) for gram in training]
        lambda2 = self.grids.get("lambda2", lambda1)

        def errors(part: int, root: Floats, grid: Sequence[float], targets: slice) -> Floats:
            train, test = split[part]
            ridge = stacked(root, np.maximum(grid, 1e-14) * train[0, 0], self.free_regressors)
            coef = smoother(*factors[part], ridge) @ train[:q, targets]
            cross = coef.mT @ (test[:q, targets] - test[:q, :q] @ coef / 2)
            return np.asarray(test[targets, targets] - cross - cross.mT)

        outcome = np.array(
            [errors(-1, r, lambda2, slice(-1, None))[:, 0, 0] for r in self.instrument_roots]
        )
        treatment = np.array(
            [errors(0, r, lambda1, slice(-2, -1))[:, 0, 0] for r in self.instrument_roots]
        )
        instrument = int(np.argmin(outcome.min(axis=1) * treatment.min(axis=1)))
        instrument_root = self.instrument_roots[instrument]
        shared = (
            {"lambda2": lambda2[outcome[instrument].argmin()]} if "lambda2" in self.grids else {}
        )

        unexplained = errors(0, instrument_root, lambda1, slice(q, -2))
        pairs = np.array(
            list(itertools.product(self.grids.get("lambda3", [0.0]), self.grids["xi"]))
        )
        reduced: dict[float, Reduced] = {}
        results: list[tuple[float, dict[str, float]]] = []
        for root in self.term_roots:
            # With covariates in the first stage, a kernel richer than the instruments' is never
            # identified, and its held-out error can win only by chance.
            if layout.sample.conditional and results and root.shape[1] > instrument_root.shape[1]:
                break
            first = lambda1[((unexplained @ root) * root).sum(axis=(1, 2)).argmin()]
            chosen = {"lambda1": first, **shared}
            if first not in reduced:
                reduced[first] = self.plan(base, training, instrument_root, chosen).reduce(split)
            ridge = self.penalty(layout, training, root, pairs[:, 0], pairs[:, 1])
            losses = np.atleast_1d(second_stage_errors(reduced[first], ridge))
            lambda3, xi = pairs[losses.argmin()].tolist()
            results.append((losses.min(), {**chosen, "lambda3": lambda3, "xi": xi}))
        best = int(np.argmin([loss for loss, _ in results]))
        return instrument, best, {name: results[best][1][name] for name in self.grids}
