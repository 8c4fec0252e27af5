"""A guarded model of how the errors' variance depends on the covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcapce._conditional.evidence import maximise
from fastcapce._conditional.variance_splines import variance_prior
from fastcapce._features.families import Splines
from fastcapce._features.products import Features, spline_features
from fastcapce._linalg import TINY, square_root
from fastcapce._noise.by_sample import BySample
from fastcapce._noise.noise import Noise
from fastcapce._rows.columns import OUTCOME
from fastcapce._rows.rows import Rows
from fastcapce._sample.sample import Sample
from fastcapce._systems.ridge import Ridge
from fastcapce._systems.system import System
from fastcapce._threads import for_each
from fastcapce._types import Floats

_LOWEST = 8.0  # No log variance lies further than this below their mean.
_LARGEST_RATIO = 25.0  # Caps one squared residual's pull, for errors with heavy tails.
_NEEDED_EVIDENCE = 3.0  # In log likelihood, against constant variance.
_GAMMA_NOISE = 4 / np.pi**2  # Var(χ²₁) over Var(log χ²₁).
# Scoring starts near its end, so needs few steps; none may move a log variance further than this.
_SCORING_STEPS, _LONGEST_STEP = 2, 2
_LEAST_SQUARE = 1e-12  # Of their mean. It keeps the log of a zero residual finite.
_LEAST_SPREAD = (
    1.0  # The variance of log squares is 4.9 for normal errors; far less is overfitting.
)
_COLLINEAR = 1e-10  # Each covariate's splines add up to one, and this cuts what rounding leaves.
_EXACT_FIT = 1e-6  # Residuals below this share of the outcome's spread are rounding error.


@dataclass(frozen=True)
class VarianceModel:
    """Weights exp(−s(w)), for an additive spline s with a floor."""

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
    """Fits `VarianceModel`s to residuals on the pilot rows of one sample or two."""

    def __init__(self, sample: Sample, pilot: Noise, splines: Sequence[Splines]) -> None:
        self.size = sum(part.pilot.distinct for part in sample.noise.parts)
        self.features = Features(tuple(f for s in splines for f in spline_features(s)))
        self.data = np.concatenate([part.pilot.read() for part in pilot.parts], axis=1)
        weights = np.concatenate([part.pilot_weights() / part.mass() for part in pilot.parts])
        self.weights = weights / len(pilot.parts)
        # Each sample's errors enter the estimate divided by its size.
        self.shares = [1 / count for count in sample.noise.counts]
        self.n_first = splines[0].size
        [gram] = self.features.gram(self.data, self.weights[None])
        self.means = gram[: self.n_first].sum(axis=0)
        self.root, self.whiten = square_root(gram - self.means * self.means[:, None], _COLLINEAR)
        self.prior = variance_prior(splines)
        self.theta: Floats | None = None

    def fit(self, system: System, coef: Floats, *, rough: bool = False) -> Weighting | None:
        """Return weights, or None unless the residuals show clearly that they would help.

        A `rough` model, which only prepares the next, stops at the regression of the logarithms.
        """
        layout, parts = system.layout, system.noise.parts
        forms = zip(parts, system.residuals(coef), strict=True)
        residuals = BySample([_evaluate(layout.features, part.pilot, form) for part, form in forms])
        if abs(residuals.outcome).max() < _EXACT_FIT * layout.sample.columns[OUTCOME].scale:
            return None
        squares = np.concatenate([r * r * s for r, s in zip(residuals, self.shares, strict=True)])
        squares /= max(self.weights @ squares, TINY)
        fitted = self._regress(squares, 0 if rough else _SCORING_STEPS)
        if fitted is None:
            return None
        # Scale the weights to a mean of one, so that a fixed penalty keeps its meaning.
        precisions = self._model(fitted)(self.data)
        mean = self.weights @ precisions
        by_sample = np.split(precisions / mean, [parts.treatment.count])
        variances = BySample(
            part.error_variance(float((part.pilot_weights() * precision) @ (errors * errors)), 0)
            for part, errors, precision in zip(parts, residuals, by_sample, strict=False)
        )
        return Weighting(self._model(fitted + np.log(mean) / self.means.sum()), variances)

    def _regress(self, squares: Floats, steps: int) -> Floats | None:
        """Fit the log variance, if it has enough evidence against a constant."""
        # The logarithms, which heavy tails cannot sway, decide how smooth the model is.
        logs = np.log(squares + _LEAST_SQUARE)
        np.maximum(logs, self.weights @ logs - _LOWEST, out=logs)
        level = float(self.weights @ logs)
        target = self._project(logs - level)
        variance = float(self.weights @ (logs - level) ** 2 - target @ target)
        noise = np.sqrt(max(variance, _LEAST_SPREAD) / max(self.size - len(target), 1))
        ceiling = 0.5 * (target @ target) / noise**2 - _NEEDED_EVIDENCE
        design = self.root @ self.prior.root / noise
        evidence = maximise(design, target / noise, self.prior, self.theta, ceiling)
        if evidence is None or evidence.loss > ceiling:
            return None
        self.theta = evidence.theta
        smoother = Ridge(self.prior.root * evidence.spread, _GAMMA_NOISE * noise**2).gain(self.root)

        # Fisher scoring of a gamma regression then turns mean logarithms into mean squares.
        coef: Floats = smoother @ target
        for _ in range(steps):
            ratios = squares * self._model(coef)(self.data)
            ratios = np.minimum(ratios / (self.weights @ ratios), _LARGEST_RATIO)
            working = self.root @ coef + self._project(ratios - self.weights @ ratios)
            coef = coef + np.clip(smoother @ working - coef, -_LONGEST_STEP, _LONGEST_STEP)
        return coef

    def _model(self, coef: Floats) -> VarianceModel:
        return VarianceModel(self.features, coef, float(coef @ self.means) - _LOWEST)

    def _project(self, centered: Floats) -> Floats:
        # The first covariate's splines add up to one, so their rows add up to Σ weight × feature.
        skip = (self.n_first, len(self.features))
        [gram] = self.features.gram(self.data, (self.weights * centered)[None], skip)
        return np.asarray(self.whiten @ gram[: self.n_first].sum(axis=0))


def _evaluate(features: Features, pilot: Rows, form: Floats) -> Floats:
    pieces: list[Floats] = []
    chunks = features.chunks(pilot.count)
    for_each(lambda span: features.values(pilot.read(span), form), chunks, pieces.append)
    return np.concatenate(pieces)
