"""A guarded model of how the errors' variance depends on the covariates and instruments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcapce._conditional.evidence import maximise
from fastcapce._conditional.pilot_rows import PilotRows
from fastcapce._conditional.variance_splines import variance_prior
from fastcapce._features.families import Splines
from fastcapce._features.products import Features, spline_features
from fastcapce._noise.by_sample import BySample
from fastcapce._sample.sample import Sample
from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY, whitener

_LOWEST = 8.0  # No log variance lies further than this below their mean.
_NEEDED_EVIDENCE = 3.0  # In log likelihood, against constant variance.
_LEAST_SQUARE = 1e-12  # Of their mean. It keeps the log of a zero residual finite.
_LEAST_SPREAD = 1.0  # Log squares of normal errors have variance 4.9; far less is overfitting.
_EXACT_FIT = 1e-6  # Residuals below this share of the outcome's spread are rounding error.
_WRONG_MEAN = 4.0  # Standard deviations of a χ² statistic. Past it the residuals' mean is not zero.


@dataclass(frozen=True)
class VarianceModel:
    """Weights exp(−s(w, z)), for an additive spline s with a floor."""

    features: Features
    coef: Floats
    floor: float

    def __call__(self, data: Floats) -> Floats:
        """Return the weight of each row."""
        exponent = self.features.values(data, -self.coef)
        return np.asarray(np.exp(np.minimum(exponent, -self.floor, out=exponent), out=exponent))


class Weighting(NamedTuple):
    """A variance model, and each sample's error variance once it is weighted so."""

    model: VarianceModel
    variances: BySample[float]


class VarianceFitter:
    """Fits `VarianceModel`s to the residuals of some pilot `rows`."""

    def __init__(self, sample: Sample, rows: PilotRows, splines: Sequence[Splines]) -> None:
        self.sample, self.rows, self.weights = sample, rows, rows.weights
        self.size = sum(part.pilot.distinct for part in sample.noise.parts)
        self.features = Features(tuple(f for s in splines for f in spline_features(s)))
        self.n_first = splines[0].size
        [gram] = self.features.gram(rows.data, self.weights[None])
        self.means = gram[: self.n_first].sum(axis=0)
        covariance = gram - self.means * self.means[:, None]
        self.whiten = whitener(covariance, gram.diagonal())
        self.root = self.whiten @ covariance
        self.prior = variance_prior(splines)
        self.theta: Floats | None = None

    def fit(self, residuals: Floats, *, check_mean: bool = False) -> Weighting | None:
        """Return weights, unless the variance is even.

        Where the residuals' mean follows the columns the model is wrong, and weights would change
        what it estimates. With `check_mean` there are then none.
        """
        squares = self._squares(residuals)
        if squares is None or (coef := self._regress_logs(squares)) is None:
            return None
        precisions = self._model(coef)(self.rows.data)
        if check_mean and self._mean_shows(residuals * np.sqrt(precisions)):
            return None
        return self._weighting(coef, precisions, residuals)

    def _squares(self, residuals: Floats) -> Floats | None:
        """Return the squared residuals with a mean of one, unless the fit is exact."""
        own = self.rows.split(residuals)
        if abs(own.outcome).max() < _EXACT_FIT * self.sample.adjusted.outcome.column.scale:
            return None
        # Each sample's errors enter the estimate divided by its size.
        pairs = zip(own, self.sample.noise.counts, strict=True)
        squares = np.concatenate([errors * errors / count for errors, count in pairs])
        return np.asarray(squares / max(float(self.weights @ squares), TINY))

    def _regress_logs(self, squares: Floats) -> Floats | None:
        """Fit the log squares, which heavy tails cannot sway, if there is enough evidence to."""
        logs = np.log(squares + _LEAST_SQUARE)
        np.maximum(logs, self.weights @ logs - _LOWEST, out=logs)
        logs -= self.weights @ logs
        target = self._project(logs)
        variance = max(float(self.weights @ (logs * logs) - target @ target), _LEAST_SPREAD)
        noise = np.sqrt(variance * self.rows.design_effect(logs) / max(self.size - len(target), 1))
        ceiling = 0.5 * (target @ target) / noise**2 - _NEEDED_EVIDENCE
        if ceiling <= len(target) / 2:  # Pure noise would explain as much, so spare the tuning.
            return None
        design = self.root @ self.prior.root / noise
        evidence = maximise(design, target / noise, self.prior, self.theta, ceiling)
        if evidence is None or evidence.loss > ceiling:
            return None
        self.theta = evidence.theta
        return np.asarray(self.prior.root @ evidence.mean)

    def _mean_shows(self, standardised: Floats) -> bool:
        centered = standardised - self.weights @ standardised
        fit, variance = self._project(centered), float(self.weights @ centered**2) / self.size
        by_chance = len(fit) + _WRONG_MEAN * math.sqrt(2 * len(fit))
        return bool(fit @ fit > variance * self.rows.design_effect(centered) * by_chance)

    def _weighting(self, coef: Floats, precisions: Floats, residuals: Floats) -> Weighting:
        """Scale the weights to a mean of one, so that a fixed penalty keeps its meaning."""
        mean, n_controls = self.weights @ precisions, len(self.sample.controls)
        pairs = zip(self.rows.parts, self.rows.split(precisions * residuals**2), strict=True)
        variances = BySample(
            part.error_variance(float(part.pilot_weights() @ squares / mean), n_controls)
            for part, squares in pairs
        )
        return Weighting(self._model(coef + np.log(mean) / self.means.sum()), variances)

    def _model(self, coef: Floats) -> VarianceModel:
        return VarianceModel(self.features, coef, float(coef @ self.means) - _LOWEST)

    def _project(self, centered: Floats) -> Floats:
        # The first column's splines add up to one, so their rows add up to Σ weight × feature.
        skip = (self.n_first, len(self.features))
        [gram] = self.features.gram(self.rows.data, (self.weights * centered)[None], skip)
        return np.asarray(self.whiten @ gram[: self.n_first].sum(axis=0))
