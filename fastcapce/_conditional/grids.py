"""Which columns and products of columns are screened, and in how many cells."""

import itertools
import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from fastcapce._passes.patterns import Grid
from fastcapce._rows.columns import TREATMENT
from fastcapce._sample.sample import Sample

Keys: TypeAlias = set[tuple[int, ...]]

ROWS_PER_CELL = 4  # With fewer, a cell shows little more than a sign.
# The cells of a product's table: at first, and once it is known to matter. Pairs may be thousands.
_COARSE_CELLS, _FINE_CELLS = 256, 4096
_MOST_TRIPLES = 60  # Beyond these, a triple is tried only if it holds a pair that matters.


def grids_for(sample: Sample, sizes: Mapping[int, int], known: Keys) -> Iterator[Grid]:
    """Yield grids on axes of some `sizes`, and finer ones for the columns `known` to matter."""
    yield from lone_grids(sizes)
    with_index = ((TREATMENT, j) for j in sample.covariates)
    for keys in (*sample.covariate_pairs, *with_index, *_triples(sample, known)):
        if not all(key in sizes for key in keys):
            continue
        most = tuple(sizes[key] for key in keys)
        cells = min(_FINE_CELLS if keys in known else _COARSE_CELLS, sample.size // ROWS_PER_CELL)
        yield Grid(keys, _shape(most, cells))


def lone_grids(sizes: Mapping[int, int]) -> list[Grid]:
    """Return a grid for each axis that can show more than a line."""
    return [Grid((key,), (size,)) for key, size in sizes.items() if size > 2]


def _triples(sample: Sample, known: Keys) -> list[tuple[int, ...]]:
    pairs = set(sample.covariate_pairs)
    held = pairs if math.comb(len(sample.covariates), 3) <= _MOST_TRIPLES else pairs & known
    found = {tuple(sorted((*pair, j))) for pair in held for j in sample.covariates if j not in pair}
    return sorted(triple for triple in found if pairs.issuperset(itertools.combinations(triple, 2)))


@lru_cache(maxsize=256)
def _shape(sizes: tuple[int, ...], cells: int) -> tuple[int, ...]:
    """Share the cells evenly among the axes. What a short one cannot use goes to the others."""
    shape, left = list(sizes), float(cells)
    for done, axis in enumerate(np.argsort(sizes, kind="stable")):
        shape[axis] = max(min(sizes[axis], round(left ** (1 / (len(sizes) - done)))), 2)
        left /= shape[axis]
    return tuple(shape)
