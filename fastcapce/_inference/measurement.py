"""The one pass from which a fit's covariances and robust tests all come."""

from collections.abc import Iterable

import numpy as np

from fastcapce._inference import anderson_rubin, conventions
from fastcapce._inference.influence import Influence
from fastcapce._inference.leverage import Leverage
from fastcapce._inference.strength import Strength
from fastcapce._noise.dependence import Covariance
from fastcapce._systems.hat import Hat
from fastcapce._systems.layout import X
from fastcapce._systems.scores import Score
from fastcapce._systems.solution import Errors, Solution
from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY


class Measurement:
    """Some covariances, each of which is None if it was not `asked` for or does not exist.

    Attributes
    ----------
    treatment, weakest : ndarray
        Of the first stages of x, and of the worst-identified combination of terms.
    moments, null, coef : ndarray
        Of c − Dβ; of the Anderson–Rubin test's moments; and of β, by the `convention`.
    shares : list of Covariance
        Each sample's robust share in that of β.
    leverages, influences : list
        Of each sample. Where β has no covariance, there is the first stage's leverage alone.
    """

    def __init__(
        self, solution: Solution, strength: Strength, convention: str, *, asked: bool
    ) -> None:
        system, basis = solution.system, solution.basis
        errors = solution.errors() if asked and solution.errors is not None else None
        wanted: dict[str, list[Score]] = {}
        has_set = anderson_rubin.applies(system, basis)
        # A fit that asks for no inference is spared the pass, unless sums would plainly mislead.
        if asked or has_set or not system.noise.plain:
            wanted["treatment"] = strength.treatment_scores()
            if strength.full_rank:
                wanted["weakest"] = strength.weakest_scores()
        if errors is not None:
            wanted |= {"moments": errors.moments, "coef": [*errors.coef, *errors.of_rows]}
        if has_set:
            [of_fit] = system.scores(solution.coef) if errors is None else errors.moments
            wanted["null"] = anderson_rubin.null_scores(system, basis, of_fit)

        self.leverages: list[Leverage] = []
        self.influences: list[Influence] = []
        self.shares: list[Covariance] = []
        found: dict[str, Floats] = {}
        if wanted:
            hats = [_first_stage_hat(strength)] if errors is None else errors.hats
            measured = system.measure(list(wanted.values()), [hat.watched for hat in hats])
            found = dict(zip(wanted, measured.covariances(), strict=True))
            self.leverages = [
                Leverage(system, s, h, measured.examined[s]) for s, h in enumerate(hats)
            ]
        if errors is not None:
            self.shares = [shares[list(wanted).index("coef")] for shares in measured.shares]
            pairs = zip(self.leverages, self.shares, strict=True)
            self.influences = [_influence(*pair, errors, convention) for pair in pairs]
            if convention != "robust":
                found["coef"] = np.sum([own.covariance for own in self.influences], axis=0)
            # Tests of the moments have no leverages, and effects can take half of the noise.
            of_moments = (
                shares[list(wanted).index("moments")].matrix for shares in measured.shares
            )
            factors = [leverage.of_effects for leverage in self.leverages]
            found["moments"] = np.tensordot(factors, list(of_moments), 1)
        self.treatment, self.weakest = found.get("treatment"), found.get("weakest")
        self.moments, self.null = found.get("moments"), found.get("null")
        self.coef = found.get("coef")


def _influence(leverage: Leverage, share: Covariance, errors: Errors, convention: str) -> Influence:
    def own(scores: Iterable[Score]) -> list[Score]:
        return [s for s in scores if leverage.system.noise.parts[s.sample] is leverage.part]

    if convention == "classical":
        return conventions.classical(leverage, own(errors.coef))
    robust = leverage.influence(own([*errors.coef, *errors.of_rows]), share)
    return (
        robust if convention == "robust" else conventions.corrected(leverage, robust, share.matrix)
    )


def _first_stage_hat(strength: Strength) -> Hat:
    fit = strength.regression.explained[:, X]
    return Hat.of(strength.regression, fit[None] / max(float(np.linalg.norm(fit)), TINY))
