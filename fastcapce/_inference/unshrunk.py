"""Averages of a tuned prior's effect that are free of its shrinkage, and their uncertainty."""

from typing import NamedTuple

import numpy as np

from fastcapce._inference.intervals import Uncertainty
from fastcapce._inference.measurement import Measurement
from fastcapce._inference.weakness import Weakness
from fastcapce._solvers.one_step import OneStep
from fastcapce._solvers.solution import TunedFit
from fastcapce._types import Floats


class LinearEstimates(NamedTuple):
    """Further estimates from a `tuned` fit's moments, whose errors need no further pass."""

    tuned: TunedFit
    measured: Measurement
    seed: int

    def uncertainty(
        self, rule: Floats, bias_root: Floats, weakness: Weakness | None = None
    ) -> Uncertainty:
        """Return that of `rule @ c`, by the analytic formula, given a root of its bias."""
        raw = rule @ self.tuned.whiten
        scores = [own._replace(effect=raw @ own.effect) for own in self.tuned.noise]
        influences = self.measured.of_scores(scores).influences
        root = np.concatenate([bias_root, raw @ self.tuned.noise_root], axis=1)
        bias, coef = root @ root.T, rule @ self.tuned.c
        return Uncertainty(coef, None, None, self.seed, influences, bias, weakness)


class Unshrunk(NamedTuple):
    """The one-step correction, and the `uncertainty` of β and then of its own estimates."""

    step: OneStep
    uncertainty: Uncertainty

    @classmethod
    def of(cls, estimates: LinearEstimates, weakness: Weakness | None) -> "Unshrunk":
        """Keep what any average needs."""
        tuned = estimates.tuned
        seen = tuned.step_gain @ tuned.d
        rule = np.concatenate([tuned.gain, tuned.step_gain - seen @ tuned.gain])
        bias_root = np.concatenate([tuned.shrinkage, -seen @ tuned.shrinkage])
        return cls(tuned.step, estimates.uncertainty(rule, bias_root, weakness))

    def gradients(self, averages: Floats) -> Floats:
        """Take some averages' gradients (k, q) in β to those of their unshrunk estimates."""
        return np.concatenate([averages, self.step.weights(averages)])
