"""Efficient weights: a guarded model of how the errors' variance depends on the covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcapce._bases.basis import Prior
from fastcapce._bases.columns import knots
from fastcapce._bases.families import Splines, frequency_modes
from fastcapce._bases.features import Features, spline_features
from fastcapce._linalg import block_diagonal, square_root
from fastcapce._sample.rows import Rows
from fastcapce._sample.sample import Sample
from fastcapce._solvers import sums
from fastcapce._solvers.evidence import maximise
from fastcapce._solvers.ridge import Ridge
from fastcapce._solvers.system import System
from fastcapce._types import Floats

# Splines stop this many rows short of each end. Rows out there have high leverage, hence small
# residuals, and must not be able to vote themselves large weights.
_EDGE_ROWS = 10
_LOWEST = 8.0  # No log variance lies further than this below their mean.
_LARGEST_RATIO = 25.0  # Caps one squared residual's pull, for errors with heavy tails.
_NEEDED_EVIDENCE = 3.0  # In log likelihood, against constant variance.
_GAMMA_NOISE = 4 / np.pi**2  # Var(χ²₁) over Var(log χ²₁).
_SCORING_STEPS = 2
_EXACT_FIT = 1e-6  # Residuals below this share of the outcome's spread are rounding error.


@dataclass(frozen=True)
class VarianceModel:
    """Weights exp(−s(w)), for an additive spline s with a floor."""

    features: Features
    coef: Floats
    floor: float

    def __call__(self, data: Floats) -> Floats:
        """Return the weight of each row."""
        exponent = self.features.combine(data, -self.coef[None])[0]
        return np.asarray(np.exp(np.minimum(exponent, -self.floor, out=exponent), out=exponent))


class Weighting(NamedTuple):
    """A variance model, and each sample's error variance once it is weighted so."""

    model: VarianceModel
    variances: list[float]


class VarianceFitter:
    """Fits `VarianceModel`s to residuals on the pilot rows of one sample or two."""

    def __init__(self, sample: Sample, pilots: Sequence[Rows], splines: Sequence[Splines]) -> None:
        self.size = sum(part.pilot.distinct for part in sample.parts)
        self.features = Features(tuple(f for s in splines for f in spline_features(s)))
        self.data = np.concatenate([pilot.read() for pilot in pilots], axis=1)
        weights = np.concatenate([pilot.read_weights() / pilot.mass for pilot in pilots])
        self.weights = weights / len(pilots)
        # Each sample's errors enter the estimate divided by its size.
        self.shares = [1 / part.count for part in sample.parts]
        self.n_first = splines[0].size
        gram = self.features.gram(self.data, self.weights[None])[0]
        self.means = gram[: self.n_first].sum(axis=0)
        self.root, self.whiten = square_root(gram - self.means * self.means[:, None], 1e-10)
        self.prior = _prior(splines)
        self.theta: Floats | None = None

    @classmethod
    def for_sample(cls, sample: Sample, pilots: Sequence[Rows]) -> "VarianceFitter | None":
        """Return a fitter, or None if no covariate varies over enough rows."""
        trim = max(_EDGE_ROWS / sample.size, 0.0005)
        if not sample.covariates or trim > 0.15:
            return None
        count = len(sample.covariates)
        spans = max(min(sample.size // (60 * count), 16 // min(count, 4)), 1)
        splines = []
        for j in sample.covariates:
            levels = sample.levels(j)
            placed = knots(sample, j, spans if levels is None else min(spans, len(levels)), trim)
            if levels is None and spans >= 8:  # Variances change fastest in the tails.
                tails = sample.quantiles(j, np.array([4 * trim, 1 - 4 * trim]))
                placed = tuple(sorted({*placed, *tails.tolist()}))
            if len(placed) > 1:
                splines.append(Splines(j, placed, 2 if levels is None else 1))
        return cls(sample, pilots, splines) if splines else None

    def fit(self, system: System, coef: Floats, *, rough: bool = False) -> Weighting | None:
        """Return weights, or None unless the residuals show clearly that they would help.

        A `rough` model, which only prepares the next, stops at the regression of the logarithms.
        """
        layout = system.layout
        forms = zip(layout.sample.parts, system.residuals(coef), strict=True)
        residuals = [sums.residuals(layout, rows, form) for rows, form in forms]
        if abs(residuals[-1]).max() < _EXACT_FIT * layout.sample.columns[-1].scale:
            return None
        squares = np.concatenate([r * r * s for r, s in zip(residuals, self.shares, strict=True)])
        squares /= max(self.weights @ squares, 1e-300)
        fitted = self._regress(squares, 0 if rough else _SCORING_STEPS)
        if fitted is None:
            return None
        # Scale the weights to a mean of one, so that a fixed penalty keeps its meaning.
        precisions = self._model(fitted)(self.data)
        mean = self.weights @ precisions
        parts = np.split(precisions / mean, [len(residuals[0])])
        variances = [
            float((rows.read_weights() * precision) @ (errors * errors))
            * rows.design_effect
            / rows.count
            for rows, errors, precision in zip(layout.sample.parts, residuals, parts, strict=False)
        ]
        return Weighting(self._model(fitted + np.log(mean) / self.means.sum()), variances)

    def _regress(self, squares: Floats, steps: int) -> Floats | None:
        """Fit the log variance, if it has enough evidence against a constant."""
        # The logarithms, which heavy tails cannot sway, decide how smooth the model is.
        logs = np.log(squares + 1e-12)
        np.maximum(logs, self.weights @ logs - _LOWEST, out=logs)
        level = float(self.weights @ logs)
        target = self._project(logs - level)
        variance = float(self.weights @ (logs - level) ** 2 - target @ target)
        noise = np.sqrt(max(variance, 1.0) / max(self.size - len(target), 1))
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
            coef = coef + np.clip(smoother @ working - coef, -2, 2)
        return coef

    def _model(self, coef: Floats) -> VarianceModel:
        return VarianceModel(self.features, coef, float(coef @ self.means) - _LOWEST)

    def _project(self, centered: Floats) -> Floats:
        # The first covariate's splines add up to one, so their rows add up to Σ weight × feature.
        skip = (self.n_first, len(self.features))
        gram = self.features.gram(self.data, (self.weights * centered)[None], skip)[0]
        return np.asarray(self.whiten @ gram[: self.n_first].sum(axis=0))


def _prior(splines: Sequence[Splines]) -> Prior:
    """Give each covariate its own size, and all of them one rate of decay with frequency."""
    root = block_diagonal([frequency_modes(s.size)[:, 1:] for s in splines])
    frequency = np.concatenate([np.arange(1, s.size) for s in splines])
    owner = np.repeat(np.eye(len(splines)), [s.size - 1 for s in splines], axis=0)
    traits = np.column_stack([np.ones(len(frequency)), np.log(frequency), owner])
    mean = np.array([-2.0, -2.5] + [0.0] * len(splines))
    return Prior(root, traits, mean, np.array([3.0, 1.0] + [3.0] * len(splines)))
