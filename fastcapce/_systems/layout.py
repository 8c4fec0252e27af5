"""The order of a fit's features, which is the order of every Gram matrix's rows and columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastcapce import _checks
from fastcapce._features.families import LINEAR, Polynomials
from fastcapce._features.products import Features, members
from fastcapce._first_stage.stage import CONSTANT, FirstStage
from fastcapce._noise.by_sample import BySample
from fastcapce._noise.noise import Noise
from fastcapce._noise.part import Part
from fastcapce._passes.grams import Grams
from fastcapce._passes.reading import Precision, Reader
from fastcapce._rows.columns import OUTCOME, TREATMENT
from fastcapce._rows.grouping import Grouping
from fastcapce._sample.sample import Sample
from fastcapce._types import Floats

# The targets come last, so x and y have these places in any block that ends with them.
X, Y = -2, -1
TERMS = slice(X)  # The place of Φ among the targets alone.
_SPARE_ROWS = 2  # Beyond the regressors: with fewer, a first stage has no residual to measure.


class Blocks(NamedTuple):
    """Where each group of features stands."""

    controls: slice
    covariates: slice  # The rest of the nuisance, after the constant and the controls.
    instruments: slice
    main: slice  # The instruments that depend on z alone.
    regressors: slice
    terms: slice
    x: slice = slice(X, Y)
    y: slice = slice(Y, None)


@dataclass(frozen=True, eq=False)
class Layout:
    """The features of a fit, in order: nuisance B, instruments A, terms Φ, x and y.

    B and A together are the *regressors*; Φ, x and y are the *targets*. Every solver starts from a
    layout, so this is where a model too large for its memory or for its rows is refused.
    """

    sample: Sample
    stage: FirstStage
    terms: Features
    centered: bool = True  # Whether y is taken less its mean.

    def __post_init__(self) -> None:
        size = self.n_regressors + len(self.terms)
        _checks.term_count("the model, with its instruments,", size, "Lower the degrees.")
        self.sample.noise.require_rows(self.n_regressors - self.stage.n_optional + _SPARE_ROWS)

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
        """Where each group of features stands."""
        c, b, q = CONSTANT + 1 + len(self.sample.controls), self.n_nuisance, self.n_regressors
        return Blocks(
            controls=slice(CONSTANT + 1, c),
            covariates=slice(c, b),
            instruments=slice(b, q),
            main=slice(b, b + self.stage.n_main),
            regressors=slice(q),
            terms=slice(q, q + len(self.terms)),
        )

    @property
    def outcome_center(self) -> float:
        """What is taken from y."""
        return self.sample.columns[OUTCOME].center * self.centered

    @property
    def grouping(self) -> Grouping | None:
        """The order in which it pays to sort rows, if it does."""
        return self.features.grouping

    @cached_property
    def features(self) -> Features:
        """All of them."""
        treatment = members(Polynomials(TREATMENT, self.sample.columns[TREATMENT].center), [LINEAR])
        outcome = members(Polynomials(self.sample.outcome, self.outcome_center), [LINEAR])
        regressors = (*self.stage.nuisance, *self.stage.excluded)
        return Features((*regressors, *self.terms, *treatment, *outcome))

    def within(self, part: Part, precision: Precision | None) -> Features:
        """Return the features as one sample's passes must see them: less any fixed effects."""
        return part.within(self.features, precision, self.grouping)

    def stacks(
        self, noise: Noise, precision: Precision | None = None, *, moments_only: bool = False
    ) -> BySample[Floats]:
        """Return each sample's Gram matrices (m, k, k), one for each of its folds or resamples.

        With `moments_only`, the terms meet only the regressors. That halves the work of a sieve,
        and loses just the means to compute sums of squared residuals.
        """
        terms = self.at.terms
        skip = terms.start, terms.stop if moments_only else terms.start
        read = Reader(self.grouping, precision)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = [p.source.run(Grams(self.within(p, precision), read, skip)) for p in noise.parts]
        return BySample(map(require_finite, sums))

    def grams(
        self, noise: Noise, precision: Precision | None = None, *, moments_only: bool = False
    ) -> BySample[Floats]:
        """Return each sample's one Gram matrix (k, k), where there are no folds or resamples."""
        return BySample(
            [gram for [gram] in self.stacks(noise, precision, moments_only=moments_only)]
        )


def room_for_regressors(sample: Sample) -> int:
    """Return how many regressors the rows allow, beside the controls and the effects."""
    return min(part.residual_df(len(sample.controls)) for part in sample.noise.parts) - _SPARE_ROWS


def combination(terms: Floats, *, x: float = 0.0, y: float = 0.0) -> Floats:
    """Return a combination of the targets, from its coefficients on Φ, x and y."""
    return np.concatenate([terms, [x, y]])


def mass(gram: Floats) -> float:
    """Return the sum of the weights in a Gram matrix."""
    return float(gram[CONSTANT, CONSTANT])


def require_finite(sums: Floats) -> Floats:
    """Return sums, unless they have overflowed."""
    if not np.isfinite(sums).all():
        raise ValueError("the model's terms overflow on these data. Rescale the largest columns.")
    return sums
