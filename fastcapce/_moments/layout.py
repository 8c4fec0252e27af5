"""The order of a fit's features, which is the order of every Gram matrix's rows and columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastcapce._features.basis import CONSTANT, FirstStage
from fastcapce._features.columns import Roles
from fastcapce._features.families import LINEAR, Polynomials
from fastcapce._features.features import Feature, Features, Grouping, members
from fastcapce._moments.design import Sample, SamplingDesign
from fastcapce._moments.gram_passes import Grams, SumsWithFeature
from fastcapce._moments.rows import Precision, Reader
from fastcapce._types import BySample, Floats


class Blocks(NamedTuple):
    """Where each block of features stands among them all."""

    controls: slice
    covariates: slice  # The rest of the nuisance, after the constant and the controls.
    instruments: slice
    main: slice  # The instruments that depend on z alone.
    regressors: slice
    terms: slice
    treatment: slice
    outcome: slice


class Targets(NamedTuple):
    """Where Φ, x, y and any other endogenous columns stand among the `size` targets alone."""

    terms: slice
    treatment: int
    outcome: int
    size: int

    @property
    def endogenous(self) -> slice:
        """Where the other endogenous columns stand."""
        return slice(self.outcome + 1, self.size)

    def combination(
        self, terms: Floats | float = 0.0, *, treatment: float = 0.0, outcome: float = 0.0
    ) -> Floats:
        """Return a combination of the targets, from its coefficients on each block."""
        coef = np.zeros(self.size)
        coef[self.terms], coef[self.treatment], coef[self.outcome] = terms, treatment, outcome
        return coef

    def error(self, coef: Floats) -> Floats:
        """Return the combination y − Φβ."""
        return self.combination(-coef, outcome=1.0)


@dataclass(frozen=True, eq=False)
class Layout:
    """The features of a fit, in order: nuisance B, instruments A, terms Φ, x, y and any others e.

    B and A together are the *regressors*, and the rest the *targets*. A *contrast* is a linear
    combination of the features, given by its coefficients.
    """

    roles: Roles
    stage: FirstStage
    terms: Features
    centered: bool = True  # Whether y is taken less its mean.

    @property
    def n_nuisance(self) -> int:
        """The number of features in B."""
        return len(self.stage.nuisance)

    @property
    def n_regressors(self) -> int:
        """The number of features in B and A."""
        return self.n_nuisance + len(self.stage.excluded)

    @cached_property
    def at(self) -> Blocks:
        """Where each block of features stands."""
        c = CONSTANT + 1 + len(self.roles.controls) + self.stage.n_control_products
        b, q = self.n_nuisance, self.n_regressors
        return Blocks(
            controls=slice(CONSTANT + 1, c),
            covariates=slice(c, b),
            instruments=slice(b, q),
            main=slice(b, b + self.stage.n_main),
            regressors=slice(q),
            terms=slice(q, q + len(self.terms)),
            treatment=slice(x := q + self.targets.treatment, x + 1),
            outcome=slice(y := q + self.targets.outcome, y + 1),
        )

    @cached_property
    def targets(self) -> Targets:
        """Where each block of targets stands."""
        k = len(self.terms)
        return Targets(
            slice(k), treatment=k, outcome=k + 1, size=k + 2 + len(self.roles.endogenous)
        )

    def with_targets(self, count: int, *, outcome: bool = False) -> list[int]:
        """Return the places, after B, of the first `count` of A, of x and if asked, of e and y."""
        start, at = len(self.stage.excluded), self.targets
        others = [*range(at.size)[at.endogenous], at.outcome] if outcome else []
        return [*range(count), *(start + place for place in (at.treatment, *others))]

    def line(self, column: int) -> tuple[int, float]:
        """Return the place of an instrument among the features, and its units to one of theirs."""
        return self._lines[column]

    @cached_property
    def _lines(self) -> dict[int, tuple[int, float]]:
        found = {}
        for place, (atoms, scale) in enumerate(self.stage.excluded, self.n_nuisance):
            match atoms:
                case [(Polynomials() as family, index)] if index == LINEAR:
                    found[family.column] = place, family.scale / scale
        return found

    @property
    def outcome_center(self) -> float:
        """What is taken from y."""
        return self.roles.columns[self.roles.outcome].center * self.centered

    @property
    def grouping(self) -> Grouping | None:
        """The order in which it pays to sort rows, if it does."""
        return self.features.grouping

    @cached_property
    def features(self) -> Features:
        """All of them."""
        x = self.roles.treatment
        treatment = members(Polynomials(x, self.roles.columns[x].center), [LINEAR])
        outcome = members(Polynomials(self.roles.outcome, self.outcome_center), [LINEAR])
        others = (Polynomials(j, self.roles.columns[j].center) for j in self.roles.endogenous)
        endogenous = (Feature(((family, LINEAR),)) for family in others)
        return Features((*self.stage.features, *self.terms, *treatment, *outcome, *endogenous))

    @property
    def without_outcome(self) -> tuple[Features, Features]:
        """The regressors and the terms. Outcomes that have the same can share their sums."""
        return self.stage.features, self.terms

    def outcome_sums(self, sample: Sample, *, moments_only: bool) -> SumsWithFeature:
        """Return the pass for y's row of the Gram matrix alone; see `stacks`."""
        used, features = np.ones(len(self.features), bool), self.within(sample, None)
        used[self.at.terms] = not moments_only
        return SumsWithFeature(features, self.at.outcome.start, used, Reader(self.grouping))

    def with_outcome(self, gram: Floats, sums: Floats) -> Floats:
        """Return another outcome's Gram matrix, with this one's `sums` in its place."""
        gram, y = gram.copy(), self.at.outcome.start
        gram[y] = gram[:, y] = require_finite(sums)
        return gram

    def within(self, sample: Sample, precision: Precision | None) -> Features:
        """Return the features as one sample's passes must see them: less any fixed effects."""
        return sample.within(self.features, precision, self.grouping)

    def stacks(
        self,
        design: SamplingDesign,
        precision: Precision | None = None,
        *,
        moments_only: bool = False,
    ) -> BySample[Floats]:
        """Return each sample's Gram matrices (m, k, k), one for each of its folds or resamples.

        With `moments_only`, the terms meet only the regressors. That halves the work of a sieve,
        and loses just the means to compute sums of squared residuals.
        """
        terms = self.at.terms
        skip = terms.start, terms.stop if moments_only else terms.start
        read = Reader(self.grouping, precision)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = [
                p.source.run(Grams(self.within(p, precision), read, skip)) for p in design.samples
            ]
        return BySample(map(require_finite, sums))


def total_weight(gram: Floats) -> float:
    """Return the sum of the weights in a Gram matrix."""
    return float(gram[CONSTANT, CONSTANT])


def require_finite(sums: Floats) -> Floats:
    """Return sums, unless they have overflowed."""
    if not np.isfinite(sums).all():
        raise ValueError("the model's terms overflow on these data. Rescale the largest columns.")
    return sums
