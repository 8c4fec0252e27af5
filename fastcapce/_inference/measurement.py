"""The one pass from which a fit's covariances and robust tests all come."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fastcapce._inference.anderson_rubin import NullScores, has_one_term
from fastcapce._inference.average import RowEffects
from fastcapce._inference.intervals import Influence
from fastcapce._inference.levels import OutcomeLevel
from fastcapce._inference.leverage import Leverage, ResidualProducts, corrected
from fastcapce._inference.strength import InstrumentStrength
from fastcapce._moments.covariances import Measured, measure, stacked
from fastcapce._moments.dependence import Covariance
from fastcapce._moments.design import SamplingDesign
from fastcapce._moments.layout import total_weight
from fastcapce._moments.moments import HatMatrix, Moments, Score
from fastcapce._moments.score_passes import Riders
from fastcapce._solvers.solution import Errors, Solution
from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY

# Clusters whose residuals' totals have less than this share of a moment's variance had their means
# fitted. Two clusters would leave so little by chance once in a hundred fits.
_FITTED = 1e-4
# With more regressors, two more residuals would cost the pass more than one of their own does,
# unless they meet a lone instrument.
_NARROW = 32


class Sampling(NamedTuple):
    """Some estimates' `covariance` by a convention, and each sample's share and influence in it."""

    covariance: Floats | None = None
    shares: Sequence[Covariance] = ()  # These are robust, whatever the convention.
    influences: tuple[Influence, ...] = ()


class Measurement:
    """The sums of that pass, and each covariance when it is first wanted. It holds no `design`.

    A covariance is None if it was not `asked` for, or does not exist.

    Attributes
    ----------
    null : NullScores or None
        The moments of the Anderson–Rubin set.
    of_level : list of Score
        δ's error for a fixed β.
    leverages : list
        Of each sample. Where β has no covariance, there is the first stage's leverage alone.
    """

    def __init__(
        self,
        design: SamplingDesign,
        solution: Solution,
        strength: InstrumentStrength,
        level: OutcomeLevel | None,
        effects: RowEffects | None,
        riders: Riders | None,
        convention: str,
        *,
        asked: bool,
        conditional: bool,
    ) -> None:
        moments = solution.moments
        errors = solution.errors() if asked and solution.errors is not None else None
        self._moments, self._errors, self._convention = moments, errors, convention
        self._level, self._effects = level, effects if asked and effects and effects.vary else None
        self._tests = _of_tests(design, solution, strength, errors, asked)
        self.null, one_term = None, has_one_term(solution.basis)
        lone = not moments.layout.roles.endogenous  # Otherwise the set is the linear model's.
        if one_term and lone:
            noise = moments.scores(solution.coef) if errors is None else errors.of_moments
            self.null = NullScores.of_term(moments, solution.basis, solution.coef, noise)
        elif asked and conditional and lone:
            self.null = NullScores.of_constant(solution.unweighted or moments)
        cheap = moments.layout.n_regressors <= _NARROW or len(moments.layout.roles.instruments) == 1
        joins = one_term or cheap or design.streamed  # Reading a stream again costs more than both.
        if self.null is not None and self.null.moments is moments and joins:
            self._tests["null"] = self.null.scores
        self._of_coef = [] if errors is None else [*errors.coef, *errors.of_rows]
        self.of_level, self.leverages = list[Score](), list[Leverage]()
        self._of_means = list[Score]()
        if not (self._tests or self._effects):
            return
        hats = [_first_stage_hat(strength)] if errors is None else errors.hats
        watched = [hat.watched for hat in hats]
        if errors is not None and level is not None:
            self.of_level = level.own_scores(errors.of_moments)
            for number, fit in enumerate(level.fits):
                if len(thin := fit.watched):
                    watched[number] = stacked([own := watched[number], thin], own.shape[1])
            if convention != "classical" and any(sample.dependent for sample in design.samples):
                self._of_means = _mean_scores(moments, errors.of_moments)
        wanted = [*self._tests.values(), self._of_coef + self.of_level, self._of_means]
        if self._effects:
            wanted.append([self._effects.of_rows, *self._of_coef])
        given = self._effects.deviations if self._effects else None
        self._measured = measured = measure(design, moments, wanted, watched, given, riders)
        self.leverages = [Leverage(design, moments, *own, measured) for own in enumerate(hats)]
        if errors is not None and convention == "classical":
            self._residuals = [
                ResidualProducts(sample, moments, leverage.own(errors.coef + self.of_level))
                for sample, leverage in zip(design.samples, self.leverages, strict=True)
            ]

    @property
    def has_errors(self) -> bool:
        """Whether β has a covariance."""
        return self._errors is not None

    @property
    def errors(self) -> Errors | None:
        """The scores of β and of the moments."""
        return self._errors

    @property
    def of_riders(self) -> Callable[[slice], Floats]:
        """That of any block of the riders."""
        products = self._measured.products.outcome
        assert products is not None
        return products.of_riders

    @cached_property
    def treatment(self) -> Floats | None:
        """That of the first stage of x."""
        return self._of_test("treatment")

    @cached_property
    def weakest(self) -> Floats | None:
        """That of the first stage of the worst-identified combination of terms."""
        return self._of_test("weakest")

    def of_null(self, null: NullScores, design: SamplingDesign) -> Callable[[], Floats]:
        """Sum what the covariance of some null moments needs, if this pass has not."""
        if null is self.null and "null" in self._tests:
            return partial(self._null_covariance, null, self._measured)
        return partial(self._null_covariance, null, measure(design, null.moments, [null.scores]))

    def _null_covariance(self, null: NullScores, sums: Measured) -> Floats:
        # Under the null only the nuisance is fitted. Each of its features costs a degree of
        # freedom, unless it is nested in the clusters.
        found = []
        for number, share in enumerate(sums.shares(null.scores)):
            counts, fit = null.moments.counts[number], null.moments.regressions[number]
            factor = counts.n_rows / counts.residual_df(fit.n_nuisance)
            if counts.dependent and number < len(self.leverages):
                leverage = self.leverages[number]
                factor = min(factor, leverage.factor) * leverage.of_effects
            found.append(factor * share.matrix)
        return _added(found)

    def of_scores(self, scores: list[Score]) -> Sampling:
        """Return that of other estimates, whose `scores` differ from β's in their effects alone."""
        return (
            Sampling()
            if self._errors is None
            else self._sampling(self._errors._replace(coef=scores), None)
        )

    @cached_property
    def of_moments(self) -> Floats | None:
        """That of c − Dβ."""
        return None if self._errors is None else _added(self._moments_shares)

    @cached_property
    def coef(self) -> Sampling:
        """That of β."""
        return Sampling() if self._errors is None else self._sampling(self._errors, None)

    @cached_property
    def levels(self) -> Sampling:
        """That of β with the level's δ."""
        if self._errors is None or self._level is None:
            return Sampling()
        return self._sampling(self._errors, self._level)

    @property
    def of_rows(self) -> float:
        """The variance that the drawing of rows adds to the average effect."""
        if (effects := self._effects) is None:
            return 0.0
        return effects.added_variance(self._measured.covariance(effects.scores(self._of_coef)))

    @property
    def of_means(self) -> float:
        """The variance that clusters with fitted means hide from every level."""
        if not self._of_means:
            return 0.0
        shares = self._measured.shares(self._of_means)
        return _hidden_variance(self._moments, shares, self._moments_shares)

    @cached_property
    def _moments_shares(self) -> list[Floats]:
        # Tests of the moments have no leverages, and effects can take half of the noise.
        pairs = zip(self.leverages, self._measured.shares(self._tests["moments"]), strict=True)
        return [leverage.of_effects * share.matrix for leverage, share in pairs]

    def _of_test(self, name: str) -> Floats | None:
        return self._measured.covariance(self._tests[name]) if name in self._tests else None

    def _sampling(self, errors: Errors, level: OutcomeLevel | None) -> Sampling:
        noise, of_rows, of_level, influences = errors.coef, list(errors.of_rows), [], []
        if level is not None:
            noise, of_rows = (list(map(level.carry, own)) for own in (noise, of_rows))
            of_level = self.of_level
        shares = self._measured.shares(noise + of_rows + of_level)
        for number, (leverage, share) in enumerate(zip(self.leverages, shares, strict=True)):
            if self._convention == "classical":
                scores = leverage.own(noise + of_level)
                influences.append(self._residuals[number].classical(leverage, scores))
                continue
            directions = level.fits[number].directions if level and level.fits else None
            scores = leverage.own(noise + of_rows)
            found = leverage.influence(scores, share, leverage.own(of_level), directions)
            if self._convention == "corrected":
                found = corrected(leverage, found, share.matrix)
            influences.append(found)
        matrices = [share.matrix for share in shares]
        if self._convention != "robust":
            matrices = [influence.covariance for influence in influences]
        return Sampling(_added(matrices), shares, tuple(influences))


def _added(matrices: Sequence[Floats]) -> Floats:
    return sum(matrices[1:], matrices[0])


def _of_tests(
    design: SamplingDesign,
    solution: Solution,
    strength: InstrumentStrength,
    errors: Errors | None,
    asked: bool,
) -> dict[str, list[Score]]:
    """Return the sums whose noise the diagnostics need."""
    wanted = {}
    # A fit that asks for no inference is spared the pass, unless sums would plainly mislead.
    if asked or has_one_term(solution.basis) or not design.plain:
        wanted["treatment"] = strength.treatment_scores()
        if strength.full_rank:
            wanted["weakest"] = strength.weakest_scores()
    if errors is not None:
        wanted["moments"] = errors.of_moments
    return wanted


def _mean_scores(moments: Moments, of_moments: Sequence[Score]) -> list[Score]:
    """Return the noise in the residuals' means, on the scale of the moments."""
    masses = moments.grams.map(total_weight)
    return [
        Score(index, residual, np.array([[masses.outcome**0.5 / masses[index]]]))
        for index, residual, *_ in of_moments
    ]


def _hidden_variance(
    moments: Moments, of_means: Sequence[Covariance], of_moments: Sequence[Floats]
) -> float:
    """Give the outcome's mean a typical moment's noise, where its clusters can show none."""
    found = 0.0
    for own, covariance in zip(of_means, of_moments, strict=True):
        typical = float(covariance.diagonal().mean())
        found += typical if own.ways.size and own.ways.max() < _FITTED * typical else 0.0
    return found / total_weight(moments.grams.outcome)


def _first_stage_hat(strength: InstrumentStrength) -> HatMatrix:
    fit = strength.regression.first_stage
    return HatMatrix.of(strength.regression, fit[None] / max(float(np.linalg.norm(fit)), TINY))
