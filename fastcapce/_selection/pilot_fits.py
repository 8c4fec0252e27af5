"""The pilot rows of one sample or two, and their moments, on which selection makes its trials."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from fastcapce._data.frame import ModelFrame
from fastcapce._features.basis import Model
from fastcapce._features.columns import TREATMENT
from fastcapce._features.families import QUADRATIC, Computed, Polynomials
from fastcapce._features.features import Feature, Features
from fastcapce._moments.design import SamplingDesign
from fastcapce._moments.gram_passes import Grams
from fastcapce._moments.layout import require_finite
from fastcapce._moments.moments import Moments, accumulate, accumulate_by_bins
from fastcapce._moments.rows import Reader
from fastcapce._selection.bins import choose_bins
from fastcapce._selection.plan import Plan, Weighting
from fastcapce._solvers.one_step import FlatEffects
from fastcapce._solvers.widened_prior import EffectScale
from fastcapce._solvers.witness import Witness, latent_residuals
from fastcapce._threads import for_each, total
from fastcapce._types import BySample, Floats
from fastcapce.kernels._linalg import NEGLIGIBLE, TINY, block_diagonal, whitener

# Least squares gets only the first terms. With more, rows in the tails would be fitted exactly, and
# look free of noise.
LEADING_TERMS = 12
_PLACES = (np.arange(64) + 0.5) / 64  # The quantiles at which a prior's size is measured.
# Polynomials and splines nearly repeat each other. What differs by less than this share of a sum of
# squares lies in a few rows of the tails, so a ridge keeps any average from leaning on it.
_DISTINCT = 1e-5


class PilotRows:
    """The `data` (columns, rows) of a `pilot`, and `weights` that give each sample one share."""

    def __init__(self, frame: ModelFrame, pilot: SamplingDesign) -> None:
        self.frame, self.design, self.samples = frame, pilot, pilot.samples
        chunks = [Reader()(sample.pilot) for sample in self.samples]
        self.data = _joined([chunk.data for chunk in chunks])
        totals = (sample.total_weight * len(chunks) for sample in self.samples)
        self.weights = _joined([own.weights[0] / t for own, t in zip(chunks, totals, strict=True)])

    def split(self, values: Floats) -> BySample[Floats]:
        """Cut a value for each row into those of each sample."""
        count = self.samples.treatment.count
        return BySample([values[..., :count], values[..., count:]][: len(self.samples)])

    def evaluate(self, moments: Moments, contrasts: Sequence[Floats]) -> Floats:
        """Return each sample's own contrasts (m, k) in some moments' features, shape (m, rows)."""
        own = zip(
            map(moments.features, self.samples), contrasts, self.split(self.data), strict=True
        )
        return _joined([self.combine(*triple) for triple in own])

    @staticmethod
    def combine(features: Features, contrasts: Floats, data: Floats) -> Floats:
        """Return contrasts (m, k) in some features of some of the `data`, shape (m, rows)."""
        pieces: list[Floats] = []
        chunks = features.chunks(data.shape[1], sums=len(contrasts))
        for_each(lambda span: features.combine(data[:, span], contrasts), chunks, pieces.append)
        return _joined(pieces)

    def sums(self, moments: Moments, values: Floats) -> Floats:
        """Return Σ `values` × some moments' features in the treatment's sample, shape (m, k)."""
        features, layout = moments.features(self.samples.treatment), moments.layout
        data = self.split(self.data).treatment
        chunks = features.chunks(data.shape[1], sums=len(values))
        find = partial(total, lambda span: features.sums(data[:, span], values[:, span]), chunks)
        if self.design.under(moments.precision).shared is None:
            return find()
        # Another outcome's fit may have summed the same values, with its own y.
        sums, y = self.design.once(find, "sums", layout.without_outcome, values), layout.at.outcome
        of_outcome = values @ Features(features.items[y]).evaluate(data).T
        return np.hstack([sums[:, : y.start], of_outcome, sums[:, y.stop :]])

    def effect_scale(self, slopes: Features, coef: Floats) -> EffectScale:
        """Measure an effect `coef @ slopes`, in the treatment's sample."""
        data, shares = self.split(self.data).treatment, self.split(self.weights).treatment
        shares = shares * len(self.samples)
        means = self.design.means(slopes)
        [values] = self.combine(slopes, coef[None], data)
        return EffectScale(means, float(shares @ values**2), slopes.evaluate(_diagonal(self.frame)))

    def flat_effects(self, slopes: Features, moments: Moments) -> FlatEffects | None:
        """Measure those of some `slopes` that are flat in x, if a constant is among them."""
        places = [j for j, feature in enumerate(slopes) if _is_flat(feature)]
        features, sample = (
            Features(tuple([slopes.items[j] for j in places])),
            self.samples.treatment,
        )
        constant = next((j for j, feature in enumerate(features) if not feature.atoms), None)
        if constant is None:
            return None
        [gram] = require_finite(sample.source.run(Grams(features, Reader(None, moments.precision))))
        gram *= features.items[constant].scale ** 2 / gram[constant, constant]
        whiten = whitener(gram + _DISTINCT * np.diag(gram.diagonal()))
        root = np.zeros((len(slopes), len(whiten)))
        root[places] = whiten.T
        unit = self.frame.outcome_scale / self.frame.columns[TREATMENT].scale
        regression, counts = moments.regressions.treatment, moments.counts.treatment
        explained, count = (
            float(regression.first_stage @ regression.first_stage),
            len(regression.whiten),
        )
        noise = counts.error_variance(
            regression.treatment_squares - explained, regression.n_nuisance + count
        )
        return FlatEffects(
            root,
            self.design.means(slopes),
            unit,
            explained / max(noise, explained * NEGLIGIBLE, TINY) - count,
        )

    def design_effect(self, values: Floats) -> float:
        """Return how far clusters inflate the variance of the mean of some centred values."""
        if not any(sample.dependent for sample in self.samples):
            return 1.0
        pairs = zip(self.samples, self.split(self.weights * values), strict=True)
        return max(sample.design_effect(scores) for sample, scores in pairs)


class Pilot:
    """The pilot rows of a `frame`, sorted once for the passes of one plan's `layout` over them."""

    def __init__(self, frame: ModelFrame, plan: Plan, *, may_bin: bool) -> None:
        self.frame, self.layout = frame, frame.layout(plan.stage, plan.basis.features)
        self.design = frame.design.on_pilot(self.layout.grouping)
        self.all_rows = self.design if frame.design.within_pilot else frame.design
        # The pilot rows give the size of the noise, which leaves a large basis less to add up.
        self._moments_only = not plan.basis.parametric
        self._bins = choose_bins(frame, self.layout) if may_bin and plan.penalty.adapts else None
        self._weighted: Moments | None = None

    @cached_property
    def rows(self) -> PilotRows:
        """The rows, as arrays."""
        return PilotRows(self.frame, self.design)

    @cached_property
    def unweighted(self) -> Moments:
        """Their moments without efficient weights, and with every sum."""
        return accumulate(self.design, self.layout)

    @cached_property
    def outline(self) -> Moments:
        """Only as much of those as a least-squares look at the residuals needs."""
        layout = self.layout
        # Without covariates weights are rare, so all of them will be wanted anyway.
        if len(layout.terms) <= LEADING_TERMS or not layout.roles.covariates:
            return self.unweighted
        stage = replace(layout.stage, excluded=layout.stage.excluded[: layout.stage.n_main])
        terms = Features(layout.terms.items[:LEADING_TERMS])
        return accumulate(self.design, replace(layout, stage=stage, terms=terms))

    def complete(self, weights: Weighting | None) -> Moments:
        """Return their moments with every sum, from which residuals can be measured."""
        if weights is None:
            return self.unweighted
        if self._weighted is None or self._weighted.precision is not weights.model:
            self._weighted = accumulate(self.design, self.layout, weights.model)
        return self._weighted

    def witness(
        self, plan: Plan, coef: Floats, model: Model, starts: Mapping[str, Floats]
    ) -> Witness | None:
        """Sum a regression on the nuisance, the first stage's residual v, v² and the terms."""
        frame, at = self.frame, self.layout.at
        if frame.design.two_samples or frame.roles.endogenous:
            return None
        if not (profile := frame.profiles[TREATMENT]).can_bend:
            return None
        moments, sample = self.complete(plan.weights), self.design.samples.outcome
        data, [weights], _ = Reader(None, moments.precision)(sample.pilot)
        contrasts = np.array([moments.regressions.outcome.of_treatment, *moments.residuals(coef)])
        v, errors = self.rows.combine(moments.features(sample), contrasts, data)
        if profile.heap is not None and profile.heap[0] in profile.column.bounds:
            (floor, share), sign = profile.heap, 1 if profile.heap[0] == profile.column.low else -1
            v = latent_residuals(sign * (data[TREATMENT] - floor), sign * v, share)
        v /= frame.columns[TREATMENT].scale
        pushes, kept = np.array([v, v * v]), np.r_[: self.layout.n_nuisance, at.terms, at.outcome]
        sums = self.rows.sums(moments, weighted := pushes * weights)[:, kept]
        gram = block_diagonal([weighted @ pushes.T, moments.grams.outcome[kept][:, kept]])
        gram[: len(sums), len(sums) :], gram[len(sums) :, : len(sums)] = sums, sums.T
        errors -= v * (errors @ v) / max(float(v @ v), TINY)
        x = data[TREATMENT] - frame.columns[TREATMENT].center
        n_free, inflation = len(sums) + self.layout.n_nuisance, self.rows.design_effect(errors * x)
        squares = float(weights @ errors**2)
        return Witness(gram, n_free, squares, sample.counts, inflation, model, starts)

    def accumulate(self, design: SamplingDesign, weights: Weighting | None) -> Moments:
        """Return the moments of the pilot's `design`, or of `all_rows`, at the least cost."""
        if weights is None and design is self.design:
            return self.unweighted
        if weights is not None and design is self.all_rows and design is self.design:
            return self.complete(weights)  # The witness will want every sum.
        precision = weights and weights.model
        if self._bins is not None and design is self.all_rows:
            return accumulate_by_bins(design, self.layout, self._bins, precision)
        return accumulate(design, self.layout, precision, moments_only=self._moments_only)


def _is_flat(slope: Feature) -> bool:
    """Tell a slope that is free of x. A kernel's products of high powers are too many to count."""
    degree = 0
    for family, index in slope.atoms:
        if isinstance(family, Computed) or family.column == TREATMENT:
            return False
        degree += index if isinstance(family, Polynomials) else 0
    return bool(slope.scale) and (len(slope.atoms) <= 1 or degree <= QUADRATIC)


def _joined(pieces: Sequence[Floats]) -> Floats:
    return np.concatenate(pieces, axis=-1) if len(pieces) > 1 else pieces[0]


def _diagonal(frame: ModelFrame) -> Floats:
    """Return points (columns, places) at which every column is at one and the same quantile.

    A pair of values runs with the treatment, as labels decide which of them is the greater.
    """
    points = np.array([frame.profiles[j].quantiles(_PLACES) for j in range(frame.n_queried)])
    for j in frame.roles.covariates:
        if not frame.profiles[j].can_bend and frame.covariance[TREATMENT, j] < 0:
            points[j] = points[j, ::-1]
    return points
