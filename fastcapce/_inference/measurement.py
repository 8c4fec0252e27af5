"""The one pass from which a fit's covariances and robust tests all come."""

import numpy as np

from fastcapce._inference import anderson_rubin
from fastcapce._inference.influence import Influence
from fastcapce._inference.leverage import Leverage
from fastcapce._inference.strength import Strength
from fastcapce._systems.hat import Hat
from fastcapce._systems.layout import X
from fastcapce._systems.scores import Score
from fastcapce._systems.solution import Solution
from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY


class Measurement:
    """Some covariances, each of which is None if it was not `asked` for or does not exist.

    Attributes
    ----------
    treatment, weakest : ndarray
        Of the first stages of x, and of the worst-identified combination of terms.
    moments, null, coef : ndarray
        Of c − Dβ; of the Anderson–Rubin test's moments; and of β.
    leverages, influences : list
        Of each sample. Where β has no covariance, there is the first stage's leverage alone.
    """

    def __init__(self, solution: Solution, strength: Strength, *, asked: bool) -> None:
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
            wanted |= {"moments": errors.moments, "coef": errors.coef}
        if has_set:
            [of_fit] = system.scores(solution.coef) if errors is None else errors.moments
            wanted["null"] = anderson_rubin.null_scores(system, basis, of_fit)

        self.leverages: list[Leverage] = []
        self.influences: list[Influence] = []
        found: dict[str, Floats] = {}
        if wanted:
            hats = [_first_stage_hat(strength)] if errors is None else errors.hats
            measured = system.measure(list(wanted.values()), [hat.watched for hat in hats])
            found = dict(zip(wanted, measured.covariances(), strict=True))
            for sample, hat in enumerate(hats):
                self.leverages.append(
                    leverage := Leverage(system, sample, hat, measured.examined[sample])
                )
                if errors is not None:
                    own = [s for s in errors.coef if system.noise.parts[s.sample] is leverage.part]
                    share = measured.shares[sample][list(wanted).index("coef")]
                    self.influences.append(leverage.influence(own, share))
        self.treatment, self.weakest = found.get("treatment"), found.get("weakest")
        self.moments, self.null, self.coef = (
            found.get("moments"),
            found.get("null"),
            found.get("coef"),
        )


def _first_stage_hat(strength: Strength) -> Hat:
    fit = strength.regression.explained[:, X]
    return Hat.of(strength.regression, fit[None] / max(float(np.linalg.norm(fit)), TINY))
