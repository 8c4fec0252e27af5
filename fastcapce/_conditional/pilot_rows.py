"""The pilot rows of one sample or two, side by side, on which the noise is studied."""

from collections.abc import Sequence

import numpy as np

from fastcapce._features.products import Features
from fastcapce._noise.by_sample import BySample
from fastcapce._noise.noise import Noise
from fastcapce._sample.sample import Sample
from fastcapce._systems.system import System
from fastcapce._threads import for_each, total
from fastcapce._types import Floats


class PilotRows:
    """The `data` (columns, rows) of a `pilot`, and `weights` that give each sample one share."""

    def __init__(self, sample: Sample, pilot: Noise) -> None:
        self.sample, self.parts = sample, pilot.parts
        self.data = np.concatenate([part.pilot.read() for part in self.parts], axis=1)
        shares = [part.pilot_weights() / (part.mass() * len(self.parts)) for part in self.parts]
        self.weights = np.concatenate(shares)

    def split(self, values: Floats) -> BySample[Floats]:
        """Cut a value for each row into those of each sample."""
        count = self.parts.treatment.count
        return BySample([values[..., :count], values[..., count:]][: len(self.parts)])

    def evaluate(self, system: System, forms: Sequence[Floats]) -> Floats:
        """Return each sample's own forms (m, k) in a system's features, shape (m, rows)."""
        own = zip(map(system.features, self.parts), forms, self.split(self.data), strict=True)
        return np.concatenate([self.combine(*triple) for triple in own], axis=1)

    @staticmethod
    def combine(features: Features, forms: Floats, data: Floats) -> Floats:
        """Return forms (m, k) in some features of some of the `data`, shape (m, rows)."""
        pieces: list[Floats] = []
        chunks = features.chunks(data.shape[1])
        for_each(lambda span: features.combine(data[:, span], forms), chunks, pieces.append)
        return np.concatenate(pieces, axis=1)

    @staticmethod
    def sums(features: Features, values: Floats, data: Floats) -> Floats:
        """Return Σ `values` × features over some of the `data`, shape (m, k)."""
        chunks = features.chunks(data.shape[1])
        return total(lambda span: features.sums(data[:, span], values[:, span]), chunks)

    def moments(self, features: Features, form: Floats) -> tuple[Floats, float]:
        """Return some features' means, and one `form`'s mean square, in the treatment's sample."""
        weights, data = (self.split(values).treatment for values in (self.weights, self.data))
        shares = weights / weights.sum()
        [means], [values] = (
            self.sums(features, shares[None], data),
            self.combine(features, form[None], data),
        )
        return means, float(shares @ values**2)

    def design_effect(self, values: Floats) -> float:
        """Return how far clusters inflate the variance of the mean of some centred values."""
        pairs = zip(self.parts, self.split(self.weights * values), strict=True)
        return max(part.design_effect(scores) for part, scores in pairs)
