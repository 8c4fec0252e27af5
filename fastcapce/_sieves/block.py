"""A block of a sieve: some features, and the shapes that a prior makes of them."""

import itertools
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from fastcapce._features.basis import Basis
from fastcapce._features.families import QUADRATIC, Splines, frequency_modes
from fastcapce._features.products import Feature, Features
from fastcapce._rows.columns import TREATMENT
from fastcapce._types import Floats
from fastcapce.kernels._linalg import block_diagonal

_SHAPES_KEPT = 64  # A study refits a few sieves many times, and each has a few blocks.


class Block(NamedTuple):
    """Features, and the directions among them that the prior treats as independent."""

    features: list[Feature]
    names: list[str]
    root: Floats
    degrees: Floats
    frequencies: Floats
    # Steps, spikes and kinks along one column, as coefficients; and the splines of each.
    sharp: Floats
    sharpened: list[Splines]

    def basis(self) -> Basis:
        """Return the features as a basis."""
        curved = (self.degrees + self.frequencies)[:, TREATMENT].any()
        return Basis(Features(tuple(self.features)), tuple(self.names), bool(curved))


def joined_blocks(blocks: Sequence[Block]) -> Block:
    """Return several blocks as one."""
    return Block(
        [feature for block in blocks for feature in block.features],
        [name for block in blocks for name in block.names],
        block_diagonal([block.root for block in blocks]),
        np.concatenate([block.degrees for block in blocks]),
        np.concatenate([block.frequencies for block in blocks]),
        block_diagonal([block.sharp for block in blocks]),
        [splines for block in blocks for splines in block.sharpened],
    )


class Axis(NamedTuple):
    """One factor of a block of splines: its column's name and place, and its number of splines."""

    label: str
    place: int
    size: int


@lru_cache(maxsize=_SHAPES_KEPT)
def spline_shape(powers_of_x: tuple[str, ...], axes: tuple[Axis, ...], width: int) -> Block:
    """Return all of a block of splines that the data leave alone, which is all but its features."""
    spelled = [[f"B{i}/{size}({label})" for i in range(1, size + 1)] for label, _, size in axes]
    names = ["*".join(powers_of_x + splines) for splines in itertools.product(*spelled)]
    modes = list(itertools.product(*(range(1, axis.size) for axis in axes)))
    degrees, frequencies = np.zeros((2, len(modes), width))
    degrees[:, TREATMENT] = len(powers_of_x)
    frequencies[:, [axis.place for axis in axes]] = modes
    roots = [frequency_modes(axis.size) for axis in axes]
    root = np.asarray(np.kron(*roots)) if len(roots) > 1 else roots[0]
    if len(axes) == 1 and not powers_of_x:
        # Cosines are level at both ends, so a line and a parabola join the first two.
        ramps = legvander(np.linspace(-1, 1, len(root)), QUADRATIC)[:, 1 : len(root)]
        first = slice(ramps.shape[1])
        root = np.column_stack([root, ramps / ramps.std(axis=0)])
        degrees, frequencies = (
            np.r_[degrees, degrees[first]],
            np.r_[frequencies, frequencies[first]],
        )
    return Block([], names, root, degrees, frequencies, np.zeros((len(names), 0)), [])
