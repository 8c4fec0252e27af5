"""The splines in which the log of the errors' variance is modelled, and their prior."""

from collections.abc import Sequence

import numpy as np

from fastcapce._features.families import LINEAR, QUADRATIC, Splines, frequency_modes
from fastcapce._features.priors import Prior
from fastcapce._rows.source import PILOT_ROWS
from fastcapce._sample.profile import Profile
from fastcapce._sample.sample import Sample
from fastcapce.kernels._linalg import block_diagonal

# Splines stop this many rows short of each end. Rows out there have high leverage, hence small
# residuals, and must not be able to vote themselves large weights.
_EDGE_ROWS = 10
# Squared residuals are noisy, so a span needs many rows. Columns share the spans, to bound the
# cost, but each may have a few.
_ROWS_PER_SPAN, _SHARED_SPANS, _OWN_SPANS = 60, 16, 4
# Variances change fastest in the tails, so fine splines get a knot this many trims from each end.
_TAIL_TRIMS = 4
# The mean and the spread of each parameter: a mild dependence, which falls off quickly with
# frequency, and which may be far larger for one column than for another.
_SIZE, _DECAY, _OWN_SIZE = (-2.0, 3.0), (-2.5, 1.0), (0.0, 3.0)


def variance_splines(sample: Sample, columns: Sequence[int]) -> list[Splines]:
    """Return splines of each of some columns that varies over enough rows."""
    trim, count = _EDGE_ROWS / min(sample.size, PILOT_ROWS), len(columns)
    if not count or sample.size < _ROWS_PER_SPAN:
        return []
    most = max(_SHARED_SPANS // count, _OWN_SPANS)
    spans = max(min(sample.size // (_ROWS_PER_SPAN * count), most), 1)
    found = [_splines(sample.profiles[j], spans, trim) for j in columns]
    return [splines for splines in found if len(splines.knots) > 1]


def variance_prior(splines: Sequence[Splines]) -> Prior:
    """Give each column its own size, and all of them one rate of decay with frequency."""
    root = block_diagonal([frequency_modes(s.size) for s in splines])
    frequency = np.concatenate([np.arange(1, s.size) for s in splines])
    owner = np.repeat(np.eye(len(splines)), [s.size - 1 for s in splines], axis=0)
    traits = np.column_stack([np.ones(len(frequency)), np.log(frequency), owner])
    mean, spread = map(np.array, zip(_SIZE, _DECAY, *[_OWN_SIZE] * len(splines), strict=True))
    return Prior(root, traits, mean, spread)


def _splines(profile: Profile, spans: int, trim: float) -> Splines:
    if profile.levels is not None:
        return Splines(profile.index, profile.knots(min(spans, len(profile.levels)), trim), LINEAR)
    knots = profile.knots(spans, trim)
    if spans > _OWN_SPANS:
        tails = profile.quantiles(np.array([_TAIL_TRIMS * trim, 1 - _TAIL_TRIMS * trim]))
        knots = tuple(sorted({*knots, *tails.tolist()}))
    return Splines(profile.index, knots, QUADRATIC)
