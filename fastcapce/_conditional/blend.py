"""A chosen mixture of ridges as one rule from the moments to the coefficients, with its bias."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastcapce._conditional.choosers import Choice, Component
from fastcapce._conditional.pilot_rows import PilotRows
from fastcapce._conditional.richest import RULED_OUT, diagonal, richest
from fastcapce._features.products import Features
from fastcapce._systems.ridge import Ridge
from fastcapce._types import Floats

_RICHEST_DOUBT = 0.5  # The richest prior counts in an interval as much as all the tuned ones.


class Blend(NamedTuple):
    """The `gain` on whitened moments, roots of its `biases`, and the `ridges` behind those."""

    gain: Floats
    biases: list[Floats]
    ridges: list[Ridge]


def blend(choice: Choice, d: Floats, c: Floats, slopes: Features, rows: PilotRows) -> Blend:
    """Average the components, and let the richest prior correct the average effect."""
    parts = choice.components
    gains = [k.ridge.gain(d) if k.gain is None else k.gain for k in parts]
    gain = np.asarray(sum(k.weight * own for k, own in zip(parts, gains, strict=True)))
    if choice.departures is not None:
        effect = rows.moments(slopes, choice.coef), slopes.evaluate(diagonal(rows.sample))
        rich = richest(_freest(parts, gains, d), gain, choice.departures, (d, c), *effect)
        parts = [k._replace(doubt=k.doubt * (1 - _RICHEST_DOUBT)) for k in parts]
        parts.append(Component(rich.ridge, 0.0, _RICHEST_DOUBT))
        gain, gains = rich.debiased, [*gains, rich.gain]
    # Each model's shrinkage bias under its own prior, and its disagreement with the average.
    biases = [
        math.sqrt(k.doubt) * np.column_stack([k.ridge.shrinkage(own, d), own @ c - gain @ c])
        for k, own in zip(parts, gains, strict=True)
        if k.ridge.strength
    ]
    return Blend(gain, biases, [k.ridge for k in parts])


def _freest(parts: Sequence[Component], gains: Sequence[Floats], d: Floats) -> Ridge:
    """Return the prior with the most degrees of freedom, of those that are not ruled out."""
    least = max(k.weight for k in parts) * math.exp(-RULED_OUT)
    pairs = zip(parts, gains, strict=True)
    freedoms = [np.sum(own.T * d) if k.weight >= least else -math.inf for k, own in pairs]
    return parts[int(np.argmax(freedoms))].ridge
