"""A guarded model of how the errors' variance depends on the covariates and instruments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from fastcapce._conditional.evidence import maximise
from fastcapce._conditional.pilot_rows import PilotRows
from fastcapce._conditional.variance_splines import variance_prior
from fastcapce._features.families import Splines
from fastcapce._features.products import Features, spline_features
from fastcapce._noise.by_sample import BySample
from fastcapce._sample.sample import Sample
from fastcapce._systems.ridge import Ridge
from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY, whitener

_LOWEST = 8.0  # No log variance lies further than this below their mean.
_LARGEST_RATIO = 25.0  # Caps one squared residual's pull, for errors with heavy tails.
_NEEDED_EVIDENCE = 3.0  # In log likelihood, against constant variance.
_GAMMA_NOISE = 4 / np.pi**2  # Var(χ²₁) over Var(log χ²₁).
# Scoring starts near its end, so needs few steps; none may move a log variance further than this.
_SCORING_STEPS, _LONGEST_STEP = 2, 2
_LEAST_SQUARE = 1e-12  # Of their mean. It keeps the log of a zero residual finite.
_LEAST_SPREAD = 1.0  # Log squares of normal errors have variance 4.9; far less is overfitting.
_EXACT_FIT = 1e-6  # Residuals below this share of the outcome's spread are rounding error.
_LUCK = 2.0  # Over the root of the units: about what luck can take off a held-out variance.
_HARMLESS = 1.15  # A variance so even that weights could gain no more misleads no prior either.
# In standard deviations of a χ² statistic. Below the first, the variance's shape could seldom win
# the evidence that it needs. Above the second, the residuals' mean is not zero.
_WORTH_TUNING, _WRONG_MEAN = 1.0, 4.0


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


class Refusal(Enum):
    """Why there are no weights."""

    EVEN = auto()  # The variance hardly changes.
    UNSAFE = auto()  # It does, but the weights cannot be shown to help.
    WRONG_MEAN = auto()  # The model misses the outcome's mean, so weights would move its estimate.


class _Logs(NamedTuple):
    coef: Floats
    smoother: Floats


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

    def rough(self, residuals: Floats) -> Weighting | None:
        """Return weights from a regression of the logarithms, unless the variance is even."""
        squares = self._squares(residuals)
        if squares is None or (logs := self._regress_logs(squares)) is None:
            return None
        return self._weighting(logs.coef, self._model(logs.coef)(self.rows.data), residuals)

    def final(self, residuals: Floats, sides: Floats, *, check_mean: bool) -> Weighting | Refusal:
        """Return weights if they lower the variance of Σ `sides` × residuals on held-out units."""
        squares = self._squares(residuals)
        if squares is None or (logs := self._regress_logs(squares)) is None:
            return Refusal.EVEN
        # Fisher scoring of a gamma regression turns mean logarithms into mean squares.
        coef, smoother = logs
        for _ in range(_SCORING_STEPS):
            ratios = squares * self._model(coef)(self.rows.data)
            ratios = np.minimum(ratios / (self.weights @ ratios), _LARGEST_RATIO)
            ratios -= self.weights @ ratios
            step = smoother @ (self.root @ coef + self._project(ratios)) - coef
            coef = coef + step.clip(-_LONGEST_STEP, _LONGEST_STEP)
        precisions = self._model(coef)(self.rows.data)
        if check_mean and self._mean_shows(residuals * np.sqrt(precisions)):
            return Refusal.WRONG_MEAN

        # To first order, the two halves' own models lie this far on either side of the whole's.
        signs = self.rows.halves(squares * precisions)
        apart = self.features.values(self.rows.data, smoother @ self._project(signs * ratios))
        held_out = precisions * np.exp((signs * apart).clip(-_LONGEST_STEP, _LONGEST_STEP))
        if self._helps(held_out, np.copysign(np.sqrt(squares), residuals), sides):
            return self._weighting(coef, precisions, residuals)
        possible = (self.weights @ precisions) * (self.weights @ (1 / precisions))
        return Refusal.EVEN if possible < _HARMLESS else Refusal.UNSAFE

    def _squares(self, residuals: Floats) -> Floats | None:
        """Return the squared residuals with a mean of one, unless the fit is exact."""
        own = self.rows.split(residuals)
        if abs(own.outcome).max() < _EXACT_FIT * self.sample.adjusted.outcome.column.scale:
            return None
        # Each sample's errors enter the estimate divided by its size.
        pairs = zip(own, self.sample.noise.counts, strict=True)
        squares = np.concatenate([errors * errors / count for errors, count in pairs])
        return np.asarray(squares / max(float(self.weights @ squares), TINY))

    def _regress_logs(self, squares: Floats) -> _Logs | None:
        """Fit the log squares, which heavy tails cannot sway, if there is enough evidence to."""
        logs = np.log(squares + _LEAST_SQUARE)
        np.maximum(logs, self.weights @ logs - _LOWEST, out=logs)
        logs -= self.weights @ logs
        target = self._project(logs)
        variance = max(float(self.weights @ (logs * logs) - target @ target), _LEAST_SPREAD)
        noise = np.sqrt(variance * self.rows.dependence(logs) / max(self.size - len(target), 1))
        if target @ target <= noise**2 * _by_chance(len(target), _WORTH_TUNING):
            return None
        ceiling = 0.5 * (target @ target) / noise**2 - _NEEDED_EVIDENCE
        design = self.root @ self.prior.root / noise
        evidence = maximise(design, target / noise, self.prior, self.theta, ceiling)
        if evidence is None or evidence.loss > ceiling:
            return None
        self.theta = evidence.theta
        smoother = Ridge(self.prior.root * evidence.spread, _GAMMA_NOISE * noise**2).gain(self.root)
        return _Logs(smoother @ target, smoother)

    def _mean_shows(self, standardised: Floats) -> bool:
        centered = standardised - self.weights @ standardised
        fit, scores = self._project(centered), self.weights * centered
        noise = max(self.rows.variance(scores), float(scores @ centered) / self.size)
        return bool(fit @ fit > noise * _by_chance(len(fit), _WRONG_MEAN))

    def _helps(self, precisions: Floats, residuals: Floats, sides: Floats) -> bool:
        def variance(instrument: Floats) -> float:
            noise = self.rows.variance(instrument * residuals)
            return noise / max(float(instrument @ sides) ** 2, TINY)

        luck, plain = _LUCK * math.sqrt(self.rows.variance(self.weights)), self.weights * sides
        return bool(variance(plain * precisions) * (1 + luck) < variance(plain))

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


def _by_chance(df: int, deviations: float) -> float:
    return df + deviations * math.sqrt(2 * df)
