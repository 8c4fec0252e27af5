"""Low-rank features of a Gaussian kernel: its sections at a few well-chosen rows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from fastcapce._passes.describing import ExtremeRows
from fastcapce._rkhs.kernel_functions import GaussianKernel
from fastcapce._rkhs.sections import Sections
from fastcapce._sample.sample import Sample
from fastcapce._types import Floats
from fastcapce._warnings import DataWarning, warn
from fastcapce.kernels._gram import gaussian_rows
from fastcapce.kernels._jit import frozen

_POOR_APPROXIMATION = 0.05  # Past this share missed, the features are in effect another kernel.
_TIE = 5e-5  # Near ties fall to the first row, whatever the columns' units.


class Rank(NamedTuple):
    """How closely features must reproduce a Gaussian kernel, and on how many rows."""

    tolerance: float
    most: int
    rows: int | None  # None is every row, for the dense solver.
    warns: bool = True


EXACT_TOLERANCE = 1e-12  # Below this, what is left of the diagonal is rounding error.
LANDMARK_ROWS = 4096  # Several for each landmark, yet few enough that choosing is cheap.
# For the dense solver any row may be a landmark. The most are about as many as a layout can hold.
DENSE_RANK = Rank(EXACT_TOLERANCE, most=2_000, rows=None)


def nystrom(kernel: GaussianKernel, sample: Sample, columns: Sequence[int], rank: Rank) -> Sections:
    """Choose landmarks by pivoted Cholesky, until every row's k(a, a) is met to the tolerance."""
    sections = Sections.at(kernel, sample, columns, _candidates(sample, columns, rank.rows))
    points = sections.points
    factor = np.empty((min(rank.most, len(points)), len(points)))
    left, pivots = np.ones(len(points)), []
    middle = np.array([sample.columns[j].center for j in columns])
    pivot = int(kernel.gram(middle[None], points).argmax())
    scaled = frozen((points - middle) / np.asarray(kernel.bandwidth))
    by_column = frozen(scaled.T)
    for k, row in enumerate(factor):
        gaussian_rows(scaled[pivot, None], by_column, row[None])
        row -= factor[:k, pivot] @ factor[:k]
        row /= math.sqrt(left[pivot])
        left -= row * row
        pivots.append(pivot)
        most = left.max()
        pivot = int((left >= most * (1 - _TIE)).argmax())
        if left[pivot] <= rank.tolerance:
            break
    if rank.warns and left.mean() > max(rank.tolerance, _POOR_APPROXIMATION):
        warn(
            f"{len(pivots)} features miss {left.mean():.0%} of the Gaussian kernel. Raise "
            "max_rank, or widen the bandwidth.",
            DataWarning,
        )
    inverse = solve_triangular(factor[: len(pivots), pivots], np.eye(len(pivots)), trans="T")
    return replace(sections, points=points[pivots], transform=inverse)


def _candidates(sample: Sample, columns: Sequence[int], count: int | None) -> Floats:
    """Return the rows that may be landmarks, from each sample that has all the columns."""
    found = []
    for part, keys in zip(sample.noise.parts, sample.keys, strict=True):
        if any(map(part.pilot.lacks, columns)):
            continue
        if count is None:
            found.append(part.every_row().data)
            continue
        ordered = part.pilot.take(np.argsort(keys(part.pilot)))
        found.append(ordered.read(slice(count)))
        if part.count > count:  # Rare and extreme values need landmarks too.
            task = ExtremeRows(tuple(columns))
            found.append((task(ordered) if part.within_pilot else part.source.run(task)).data)
    return np.concatenate(found, axis=1)
