"""The rest of the outcome's level: E[Y_x | w] = Φ(x, w)β + b(w)δ, with the controls at their means.

δ comes of the regression of y − Φβ on the nuisance, so it is linear in β and in the fit's sums.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastcapce._features.products import ONE, Features
from fastcapce._first_stage.stage import CONSTANT
from fastcapce._inference.covariate_fit import CovariateFit
from fastcapce._inference.uncertainty import Uncertainty
from fastcapce._noise.by_sample import BySample
from fastcapce._sample.screening import all_independent
from fastcapce._systems.layout import TERMS, Y, mass
from fastcapce._systems.scores import Score, stacked
from fastcapce._systems.solution import Solution
from fastcapce._systems.system import System
from fastcapce._types import Floats

_MARGINAL = (
    "the marginal equation does not say how the outcome's level varies with the covariates. Use "
    'equation="conditional"'
)
_DENSE = (
    'the dense solver finds none under the marginal equation. Use solver="features" or "low-rank"'
)
_ABSORBED = (
    "the absorbed effects take up a covariate, so its own bearing on the outcome is unknown. Give "
    "covariates that vary within the effects' levels"
)
_CONFOUNDED = (
    "the controls repeat a function of the covariates, and cannot be held fixed as those vary. "
    "Leave such controls out"
)


class Levels(NamedTuple):
    """The functions b, and β and δ together as `coef`, with their `uncertainty`.

    Attributes
    ----------
    unseen : ndarray, shape (m, len(b))
        Combinations of b that are zero in every row of a sample.
    variance : float
        What each level has beyond that uncertainty.
    """

    features: Features
    coef: Floats
    uncertainty: Uncertainty | None
    unseen: Floats
    variance: float


class Share(NamedTuple):
    """One sample's share in δ: `of_mean` and `sides`, times Σ weight × regressors × residual."""

    of_mean: float  # For δ's constant, on the regressors' constant.
    sides: Floats


class Level(NamedTuple):
    """The functions b, which start with the constant, and their coefficients δ.

    Attributes
    ----------
    slopes : ndarray, shape (len(b), k)
        How δ moves with β.
    shares, fits : sequences
        Of each sample. They are empty for a model of the outcome's mean, in which β is all.
    """

    features: Features
    coef: Floats
    slopes: Floats
    shares: Sequence[Share] = ()
    fits: Sequence[CovariateFit] = ()

    def follow(self, values: Floats) -> Floats:
        """Take changes in β, shape (k, m), to those in β and δ together."""
        return np.concatenate([values, self.slopes @ values])

    def carry(self, score: Score) -> Score:
        """Do likewise with a score of β's."""
        return score._replace(effect=self.follow(score.effect))

    def own_scores(self, moments: Sequence[Score]) -> list[Score]:
        """Return δ's error for a fixed β, below zeros, given each sample's in the `moments`."""
        (count, size), scores = self.slopes.shape, []
        place = np.eye(size + count, count, -size)
        for (sample, residual, *_), (of_mean, sides) in zip(moments, self.shares, strict=False):
            scores.append(Score(sample, residual, of_mean * place[:, :1]))
            scores += [Score(sample, residual, place, sides)] if sides.any() else []
        return scores

    @property
    def unseen(self) -> Floats:
        """Combinations of b that are zero in every row of a sample, shape (m, len(b))."""
        return stacked([fit.unseen for fit in self.fits], len(self.features))


def level_of(solution: Solution) -> Level | str:
    """Return what a fit says of the level, or why it says nothing."""
    system, sample = solution.system, solution.system.layout.sample
    if system.noise.absorbs and not all_independent(sample.within, sample.covariates):
        return _ABSORBED
    if solution.intercept is not None:
        return _modelled(solution, solution.intercept)
    if sample.covariates and not sample.conditional:
        return _MARGINAL
    if solution.errors is None:
        return _DENSE
    fits = BySample(map(CovariateFit, [system.layout] * 2, system.noise.parts, system.grams))
    if any(fit.confounded for fit in fits):
        return _CONFOUNDED
    shares, on_targets = _shares(system, fits.outcome), []
    for number, (of_mean, sides) in enumerate(shares):
        sums = system.grams[number][: sides.shape[1], system.layout.n_regressors :]
        on_targets.append(found := sides @ sums)
        found[CONSTANT] += of_mean * sums[CONSTANT] + _shift_of_effects(system, number)
    of_x, of_y = BySample(on_targets).treatment[:, TERMS], BySample(on_targets).outcome[:, Y]
    coef = of_y - of_x @ solution.coef
    coef[CONSTANT] += system.layout.outcome_center
    features = Features((ONE, *system.layout.stage.nuisance[system.layout.at.covariates]))
    return Level(features, coef, -of_x, shares, fits)


def _modelled(solution: Solution, intercept: float) -> Level:
    """Stand a baseline's unreported terms, a constant and the controls, at their means."""
    system, slopes = solution.system, np.zeros((1, len(solution.coef)))
    if hidden := [j for j, feature in enumerate(solution.basis.features) if not feature.scale]:
        gram = system.grams.treatment
        slopes[:, hidden] = gram[CONSTANT, system.layout.at.terms][hidden] / mass(gram)
    return Level(Features((ONE,)), intercept + slopes @ solution.coef, slopes)


def _shares(system: System, fit: CovariateFit) -> list[Share]:
    """Regress in the outcome's sample. With two, Φ there is the other's first stage."""
    layout, gram = system.layout, system.grams.outcome
    controls = Features(tuple(layout.stage.nuisance[layout.at.controls]))
    means = fit.means[layout.at.controls]
    if len(controls) and (system.precision is not None or system.noise.two_samples):
        means = system.noise.parts.treatment.means(controls)
    own = Share(1 / mass(gram), fit.sides(means))
    if not system.noise.two_samples:
        return [own]
    sums = own.sides @ gram[: layout.n_nuisance, layout.at.regressors]
    sums[CONSTANT] += own.of_mean * gram[CONSTANT, layout.at.regressors]
    first_stage = system.regressions.treatment
    whiten = np.concatenate([first_stage.nuisance, first_stage.instruments])
    return [Share(0.0, sums @ whiten.T @ whiten), own]


def _shift_of_effects(system: System, sample: int) -> Floats | float:
    """Return each target's fixed effects' mean, less their mean under the efficient weights."""
    part, fit = system.noise.parts[sample], system.regressions[sample]
    if system.precision is None or part.absorber is None:
        return 0.0
    shift = part.means(system.layout.features) - part.means(system.features(part))
    reduced = system.noise.two_samples
    return np.array([fit.residual(t, reduced=reduced) @ shift for t in np.eye(len(fit.targets))])
