"""The errors of estimates, as sums over the rows; and the covariances of those sums."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastcapce._noise.noise import Noise
from fastcapce._passes.reading import Precision, Reader
from fastcapce._passes.scores import Scores
from fastcapce._systems.layout import Layout, require_finite
from fastcapce._types import Floats


class Score(NamedTuple):
    """One sample's share in an estimate's error: `effect @ Σ weight × residual × features`."""

    sample: int
    residual: Floats  # A linear form in the layout's features.
    effect: Floats  # Over as many of the leading features as it has columns.

    @property
    def width(self) -> int:
        """The number of features that it involves."""
        return int(self.effect.shape[1])


def covariances(
    layout: Layout, noise: Noise, precision: Precision | None, errors: Sequence[Sequence[Score]]
) -> list[Floats]:
    """Return the covariance of each sum of scores under the `noise`, in one pass per sample."""
    results = [np.zeros((len(first.effect),) * 2) for first, *_ in errors]
    for part in noise.parts:
        owned = [
            [score for score in error if noise.parts[score.sample] is part] for error in errors
        ]
        if not any(owned):
            continue
        # Scores often share a residual, and the pass computes each only once.
        forms = {id(score.residual): score.residual for own in owned for score in own}
        numbers = {key: number for number, key in enumerate(forms)}
        cells = [
            (result, a, b, (numbers[id(a.residual)], numbers[id(b.residual)]))
            for result, own in zip(results, owned, strict=True)
            for a, b in itertools.product(own, repeat=2)
        ]
        wide = any(score.width > layout.n_regressors for own in owned for score in own)
        features = layout.features if wide else layout.regressors
        read = Reader(layout.grouping, precision)
        scores = Scores(layout.features, np.array(list(forms.values())), features, read)
        meat = part.meat(scores, [pair for *_, pair in cells])
        for result, a, b, pair in cells:
            result += a.effect @ meat(*pair)[: a.width, : b.width] @ b.effect.T
    return [require_finite((result + result.T) / 2) for result in results]
