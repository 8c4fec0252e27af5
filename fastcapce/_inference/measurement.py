"""The one pass from which a fit's covariances and robust tests all come."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastcapce._inference import anderson_rubin
from fastcapce._inference import leverage as conventions
from fastcapce._inference.average import RowEffects
from fastcapce._inference.intervals import Influence
from fastcapce._inference.levels import OutcomeLevel
from fastcapce._inference.leverage import Leverage
from fastcapce._inference.strength import InstrumentStrength
from fastcapce._moments.covariances import measure, stacked
from fastcapce._moments.dependence import Covariance
from fastcapce._moments.design import SamplingDesign
from fastcapce._moments.layout import total_weight
from fastcapce._moments.moments import HatMatrix, Moments, Score
from fastcapce._solvers.solution import Errors, Solution
from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY

# Clusters whose residuals' totals have less than this share of a moment's variance had their means
# fitted. Two clusters would leave so little by chance once in a hundred fits.
_FITTED = 1e-4


class Sampling(NamedTuple):
    """Some estimates' `covariance` by a convention, and each sample's share and influence in it."""

    covariance: Floats | None = None
    shares: Sequence[Covariance] = ()  # These are robust, whatever the convention.
    influences: tuple[Influence, ...] = ()


class Measurement:
    """Some covariances, each of which is None if it was not `asked` for or does not exist.

    Attributes
    ----------
    treatment, weakest : ndarray
        Of the first stages of x, and of the worst-identified combination of terms.
    of_moments, null : ndarray
        Of c − Dβ, and of the Anderson–Rubin test's moments.
    coef, levels : Sampling
        Of β, and of β with the `level`'s δ.
    of_level : list of Score
        δ's error for a fixed β.
    of_rows, of_means : float
        The variance that the drawing of rows adds to the average effect, and that clusters with
        fitted means hide from every level.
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
        convention: str,
        *,
        asked: bool,
    ) -> None:
        moments = solution.moments
        errors = solution.errors() if asked and solution.errors is not None else None
        wanted = _of_tests(design, solution, strength, errors, asked)
        hats = [_first_stage_hat(strength)] if errors is None else errors.hats
        watched, self.of_level = [hat.watched for hat in hats], []
        if errors is not None:
            wanted["coef"] = [*errors.coef, *errors.of_rows]
        if errors is not None and level is not None:
            self.of_level = level.own_scores(errors.of_moments)
            wanted["levels"] = [*map(level.carry, wanted["coef"]), *self.of_level]
            for number, fit in enumerate(level.fits):
                watched[number] = stacked([own := watched[number], fit.watched], own.shape[1])
            if convention != "classical" and any(sample.dependent for sample in design.samples):
                wanted["means"] = _mean_scores(moments, errors.of_moments)
        if asked and effects and effects.vary:
            wanted["average"] = effects.scores(wanted.get("coef", []))

        self.leverages: list[Leverage] = []
        found: dict[str, Floats] = {}
        shares: dict[str, Sequence[Covariance]] = {}
        if wanted:
            given = effects.deviations if effects else None
            measured = measure(design, moments, list(wanted.values()), watched, given)
            found = dict(zip(wanted, measured.covariances(), strict=True))
            shares = dict(zip(wanted, zip(*measured.shares, strict=True), strict=True))
            self.leverages = [
                Leverage(design, moments, s, hat, measured.examined[s])
                for s, hat in enumerate(hats)
            ]
        self.treatment, self.weakest, self.null = map(found.get, ("treatment", "weakest", "null"))
        self.of_rows = self.of_means = 0.0
        if effects and "average" in found:
            self.of_rows = effects.added_variance(found["average"])
        self.of_moments: Floats | None = None
        self.coef = self.levels = Sampling()
        if errors is None:
            return

        # Tests of the moments have no leverages, and effects can take half of the noise.
        pairs = zip(self.leverages, shares["moments"], strict=True)
        of_moments = [leverage.of_effects * share.matrix for leverage, share in pairs]
        self.of_moments = np.sum(of_moments, axis=0)
        self.coef = self._sampling(errors, shares["coef"], convention)
        if level is not None:
            self.levels = self._sampling(errors, shares["levels"], convention, level)
        if "means" in shares:
            self.of_means = _hidden_variance(moments, shares["means"], of_moments)

    def _sampling(
        self,
        errors: Errors,
        shares: Sequence[Covariance],
        convention: str,
        level: OutcomeLevel | None = None,
    ) -> Sampling:
        noise, of_rows, of_level, influences = errors.coef, list(errors.of_rows), [], []
        if level is not None:
            noise, of_rows = (list(map(level.carry, own)) for own in (noise, of_rows))
            of_level = self.of_level
        for number, (leverage, share) in enumerate(zip(self.leverages, shares, strict=True)):
            if convention == "classical":
                influences.append(conventions.classical(leverage, leverage.own(noise + of_level)))
                continue
            directions = level.fits[number].directions if level and level.fits else None
            scores = leverage.own(noise + of_rows)
            found = leverage.influence(scores, share, leverage.own(of_level), directions)
            if convention == "corrected":
                found = conventions.corrected(leverage, found, share.matrix)
            influences.append(found)
        matrices = [share.matrix for share in shares]
        if convention != "robust":
            matrices = [influence.covariance for influence in influences]
        return Sampling(np.sum(matrices, axis=0), shares, tuple(influences))


def _of_tests(
    design: SamplingDesign,
    solution: Solution,
    strength: InstrumentStrength,
    errors: Errors | None,
    asked: bool,
) -> dict[str, list[Score]]:
    """Return the sums whose noise the diagnostics need."""
    moments, basis = solution.moments, solution.basis
    wanted, has_set = {}, anderson_rubin.applies(moments, basis)
    # A fit that asks for no inference is spared the pass, unless sums would plainly mislead.
    if asked or has_set or not design.plain:
        wanted["treatment"] = strength.treatment_scores()
        if strength.full_rank:
            wanted["weakest"] = strength.weakest_scores()
    if errors is not None:
        wanted["moments"] = errors.of_moments
    if has_set:
        [of_fit] = moments.scores(solution.coef) if errors is None else errors.of_moments
        wanted["null"] = anderson_rubin.null_scores(moments, basis, of_fit)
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
