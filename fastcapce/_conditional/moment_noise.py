"""The covariance of one sample's moments, estimated steadily enough to weight them by.

The robust estimate will not do: with few units it is singular or nearly so, and an estimate that
trusts its small directions follows their noise. So a model of the noise sets a floor, and the
robust estimate may only raise it.
"""

import math

import numpy as np

from fastcapce._features.products import ONE, Features
from fastcapce._first_stage.stage import CONSTANT
from fastcapce._noise.by_sample import OUTCOME_SAMPLE
from fastcapce._noise.dependence import Covariance
from fastcapce._passes.reading import Reader
from fastcapce._systems.layout import mass
from fastcapce._systems.scores import Score, measure
from fastcapce._systems.system import System
from fastcapce._types import Floats
from fastcapce.kernels._linalg import whitener

_LEAST_LEFT = 0.25  # Of the clusters' shocks. With less, a correction would only amplify luck.
# Scores are products, and a spline's rest on a few units, so chance spreads their covariance as it
# would that of so many times fewer normal draws.
_HEAVY_TAILS = 4


class MomentNoise:
    """The noise of a system's `moments`, given a `pilot` system that has every sum.

    The model gives each row noise of one size, and each cluster a shared shock.
    """

    def __init__(self, moments: System, pilot: System) -> None:
        self.moments, self.pilot = moments, pilot
        [self.part], [regression] = moments.noise.parts, moments.regressions
        self.mass = mass(moments.grams.outcome)
        # A pilot stands for plain rows, but holds too little of clusters and the largest weights.
        self.rows = pilot.noise if self.part.plain else moments.noise
        self.total = np.eye(1, CONSTANT + 1, CONSTANT)
        self.kept = 1 - self.part.spent(len(moments.layout.sample.controls))
        if self.part.dependent:
            one = np.eye(len(moments.layout.features))[CONSTANT]
            effects = regression.instruments, regression.nuisance, self.total
            errors = [[Score(OUTCOME_SAMPLE, one, effect)] for effect in effects]
            # What shocks of variance one would give, in each way of clustering.
            self.shocks, fitted, sizes = (own.ways for own in self._covariances(errors))
            # The nuisance takes up part of the shocks, and so does a fit of about one term.
            taken = np.linalg.trace(fitted) + np.linalg.matrix_norm(self.shocks, ord=2)
            read = Reader(None, moments.precision)
            for way in range(len(taken)):
                taken[way] += self.part.absorbed_by_cluster(way, Features((ONE,)), np.ones(1), read)
            self.seen = sizes.ravel() * np.maximum(1 - taken / self.mass, _LEAST_LEFT)

    def whitener(self, coef: Floats) -> Floats:
        """Return the matrix that whitens the moments, by the residuals of some coefficients."""
        [score] = self.moments.scores(coef)
        variances = self.moments.moment_variances(self.pilot.error_variances(coef))
        model, errors = np.diag(variances), [[score]]
        if self.part.dependent:
            errors.append([Score(OUTCOME_SAMPLE, score.residual, self.total)])
        robust, *of_totals = self._covariances(errors)
        for squares in of_totals:
            excess = np.maximum(squares.ways.ravel() - variances.mean() * self.mass, 0)
            model += np.tensordot(excess / self.seen, self.shocks, 1)
        whiten, [rows] = whitener(model), self.rows.counts
        values, vectors = np.linalg.eigh(whiten @ robust.matrix @ whiten.T)
        values *= self.part.count / rows / self.kept
        raised = _beyond_chance(values, self.rows.fewest_units)
        return np.asarray(vectors / np.sqrt(raised) @ vectors.T @ whiten)

    def _covariances(self, errors: list[list[Score]]) -> list[Covariance]:
        [found] = measure(self.moments.layout, self.rows, self.moments.precision, errors).shares
        return found


def _beyond_chance(values: Floats, n_units: int) -> Floats:
    """Level the eigenvalues, at no less than one, but for what is past Marchenko–Pastur's edge."""
    edge = (1 + math.sqrt(len(values) * _HEAVY_TAILS / n_units)) ** 2
    level = max(float(values.mean()), 1.0)
    for _ in range(2):  # The spikes raise the mean, so clip them, and then clip them closer.
        level = max(float(np.minimum(values, edge * level).mean()), 1.0)
    return np.asarray(level + np.maximum(values - edge * level, 0.0))
