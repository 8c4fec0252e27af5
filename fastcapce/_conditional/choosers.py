"""Ways to set the penalty of the conditional equation: as given, or by marginal likelihood."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from fastcapce._conditional.breaks import PINNED, Tuned, with_breaks
from fastcapce._conditional.evidence import maximise
from fastcapce._features.priors import Departures, Model, Prior
from fastcapce._first_stage.resolution import Product
from fastcapce._rules import Rules
from fastcapce._systems.ridge import Ridge
from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY

_HOPELESS = 25.0  # A model this far behind in log odds can have no weight.
_NEGLIGIBLE = 0.01  # Odds against the best model below which its features are not worth keeping.
# Intervals must allow for a model that is merely not ruled out, so they take flatter odds.
_DOUBT_TEMPERATURE = 2
_ENOUGH_ROOM = 4.0  # Standard errors. A prior so wide shrinks an estimate by 6%.


class Component(NamedTuple):
    """One penalised fit: its share in the estimate, and its share in the uncertainty."""

    ridge: Ridge
    weight: float = 1.0
    doubt: float = 1.0
    gain: Floats | None = None  # The ridge's, for these moments, if choosing has found it.


class Choice(NamedTuple):
    """A mixture of penalised fits, the coefficients that it gives, and a record of it."""

    components: list[Component]
    coef: Floats
    settings: dict[str, object]
    departures: Departures | None = None
    finer: tuple[Product, ...] = ()  # The splines that its breaks ask for.


class Chooser(Protocol):
    """Picks the penalty for moments `c ≈ dβ` whose noise, once `variance`, is now of size one."""

    @property
    def adapts(self) -> bool:
        """Whether it learns the penalty from the moments, and so must know their real noise."""

    @property
    def penalises(self) -> bool:
        """Whether its choice depends on the size of the noise at all."""

    def __call__(self, d: Floats, c: Floats, variance: float) -> Choice:
        """Return the choice."""


class FixedPenalty(NamedTuple):
    """β = (DᵀD + Ω)⁻¹Dᵀc for a given Ω. With none, that is two-stage least squares."""

    ridge: Ridge
    adapts: bool = False

    @property
    def penalises(self) -> bool:
        """Whether there is a penalty."""
        return bool(self.ridge.strength)

    def __call__(self, d: Floats, c: Floats, variance: float) -> Choice:
        """Solve, with the penalty put on the scale of the whitened moments."""
        ridge = self.ridge._replace(strength=self.ridge.strength / variance)
        gain = ridge.gain(d)
        return Choice([Component(ridge, gain=gain)], gain @ c, {"penalty": self.ridge.strength})


class ModelAverage:
    """Tunes each model's prior, and weights the models by their posterior odds.

    Unlike picking the best, averaging does not jump when a chance correlation tips the odds.
    """

    adapts = penalises = True

    def __init__(self, models: Sequence[Model]) -> None:
        self.starts: dict[str, tuple[Model, Floats | None]] = {m.name: (m, None) for m in models}
        self.departures = next((m.departures for m in models if m.departures), None)
        # A sharp effect rules out the simplest model, and is just what breaks in it can fit.
        self.simplest = next((m.name for m in reversed(models) if m.breaks), None)

    def __call__(self, d: Floats, c: Floats, variance: float) -> Choice:
        """Tune each model from where it last ended, and average."""
        tuned = list(self._tuned(d, c))
        tuned += _broken(tuned, d, c)
        losses = np.array([model.cost + fit.loss for model, fit, _ in tuned])
        weights, doubts = _odds(losses), _odds(losses / _DOUBT_TEMPERATURE)
        components, coef, shares = [], np.zeros(d.shape[1]), {}
        for (model, fit, _), weight, doubt in zip(tuned, weights, doubts, strict=True):
            if not doubt:
                continue
            spread = _raised(fit.spread, model.prior, d)
            ridge = Ridge(model.prior.root * spread, 1.0)
            components.append(Component(ridge, weight, doubt))
            if weight:
                as_tuned = spread is fit.spread
                coef += weight * (model.prior.root @ fit.mean if as_tuned else ridge.gain(d) @ c)
                shares[model.name] = weight
        ranked = {name: shares[name] for name in sorted(shares, key=lambda name: -shares[name])}
        pinned = sum(weight for own, weight in zip(tuned, weights, strict=True) if own.finer)
        finer = tuned[int(losses.argmin())].finer if pinned > PINNED else ()
        return Choice(components, coef, {"models": ranked}, self.departures, finer)

    def _tuned(self, d: Floats, c: Floats) -> Iterator[Tuned]:
        ceiling = math.inf
        for model, start in self.starts.values():
            limit = math.inf if model.name == self.simplest else ceiling
            if fit := maximise(d @ model.prior.root, c, model.prior, start, limit):
                self.starts[model.name] = model, fit.theta
                ceiling = min(ceiling, fit.loss + _HOPELESS)
                yield Tuned(model, fit)


def chooser_for(models: Sequence[Model], penalty: float | None, rules: Rules) -> Chooser:
    """Average over `models`; or for a fixed `penalty`, take the first one's untuned shape.

    The shape is scaled so that its least penalised direction has the penalty itself.
    """
    if penalty is None:
        return ModelAverage([_under(rules, model) for model in models])
    root = models[0].prior.untuned
    return FixedPenalty(Ridge(root / abs(root).max(), penalty))


def _under(rules: Rules, model: Model) -> Model:
    return model._replace(
        prior=model.prior if rules.free_constant else model.prior._replace(level=None),
        breaks=model.breaks if rules.breaks else None,
        departures=model.departures if rules.widened_prior else None,
    )


def _broken(tuned: Sequence[Tuned], d: Floats, c: Floats) -> list[Tuned]:
    """Try breaks in the simplest model that takes them, and in the likeliest."""
    if not (able := [own for own in tuned if own.model.breaks]):
        return []
    simplest, likeliest = able[-1], min(able, key=lambda own: own.model.cost + own.fit.loss)
    tried = [simplest] if simplest is likeliest else [simplest, likeliest]
    return [found for own in tried if (found := with_breaks(own, d, c))]


def _raised(spread: Floats, prior: Prior, d: Floats) -> Floats:
    """Give a constant effect its room: tuning would shrink a faint one to zero, and be sure."""
    if prior.level is None:
        return spread
    j, room = prior.level
    information = float(np.linalg.norm(d @ prior.root[:, j]))
    room = min(room, _ENOUGH_ROOM / max(information, TINY))
    return spread if spread[j] >= room else np.where(np.arange(len(spread)) == j, room, spread)


def _odds(loss: Floats) -> list[float]:
    # Subtracting the threshold, and not cutting at it, keeps the weights continuous in the data.
    weights = np.maximum(np.exp(loss.min() - loss) - _NEGLIGIBLE, 0.0)
    return list(map(float, weights / weights.sum()))
