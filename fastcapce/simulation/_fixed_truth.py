"""Noticing a design that draws its own parameters, whose fresh rows then have another truth.

The proof is two draws with different truths at the same point. Either one of the design's few
random numbers is changed, and its truth moves while its rows do not; or the truth is exactly a
plane in each draw, and the planes differ.
"""

import itertools
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from fastcapce._types import Floats
from fastcapce._warnings import DataWarning, warn
from fastcapce.simulation._designs import Design, Draw, draw_from, is_numeric, named_columns

_FEW = 10  # So many numbers from one call, or values in a column, are not one for each row.
_MOST_CHANGED = 30  # Of those numbers, each of which costs a draw.
_TRIES = 50  # To draw a number that differs from the first.
_ENOUGH_ROWS = 200
_MOVED_SHARE = 0.05  # Of the rows. Fewer have only a noise of their own.
_ROUNDING = 1e-6  # Of the truth's size.


def warn_if_truth_moves(designs: Mapping[str, Design], *sizes: int) -> None:
    """Warn of the designs whose truth changes from draw to draw. They can draw any of `sizes`."""
    n = min((own for own in sizes if own >= _ENOUGH_ROWS), default=max(sizes))
    if found := [name for name, design in designs.items() if truth_moves(design, n)]:
        warn(
            f"design {found[0]!r}{f', like {len(found) - 1} more,' * (len(found) > 1)} draws its "
            "own parameters: its truth changes from one draw to the next. The fresh rows are "
            "another draw, so mse and coverage are scored against the wrong truth. Draw the "
            "parameters with grid, as in grid(design, effect=lambda rng: rng.normal()).",
            DataWarning,
        )


def truth_moves(design: Design, n: int) -> bool:
    """Tell whether a design's truth is surely another function in another draw."""
    if n <= 2 * _FEW:
        return False
    # Compiled code may refuse the stand-in for a generator, and any design a changed number.
    with suppress(Exception):
        first = draw_from(design, n, watched := _Watched(None))
        for number in range(min(watched.count, _MOST_CHANGED)):
            with suppress(Exception):
                if _same_rows_differ(first, draw_from(design, n, _Watched(number))):
                    return True
    return _planes_differ(*(draw_from(design, n, np.random.default_rng(k)) for k in range(2)))


class _Watched(np.random.Generator):
    """A generator that counts the numbers of its small calls, and gives another for one of them."""

    def __init__(self, changed: int | None) -> None:
        self._usual, self._other = map(np.random.default_rng, range(2))
        super().__init__(self._usual.bit_generator)
        self._changed, self.count = changed, 0

    def __getattribute__(self, name: str) -> Any:
        if name[0] == "_" or name in ("bit_generator", "count", "shuffle", "spawn"):
            return super().__getattribute__(name)
        return partial(self._call, name)

    def _call(self, name: str, /, *arguments: Any, **keywords: Any) -> Any:
        found = getattr(self._usual, name)(*arguments, **keywords)
        size, start = found.size if isinstance(found, np.ndarray) else 1, self.count
        self.count += size * (size <= _FEW)
        if self._changed is None or not start <= self._changed < self.count:
            return found
        again = partial(getattr(self._other, name), *arguments, **keywords)
        if not isinstance(found, np.ndarray):
            return _another(again, found)
        place = self._changed - start
        found.flat[place] = _another(lambda: again().flat[place], found.flat[place])
        return found


def _another(draw: Callable[[], Any], first: Any) -> Any:
    return next((own for own in (draw() for _ in range(_TRIES)) if own != first), first)


def _same_rows_differ(first: Draw, second: Draw) -> bool:
    same = all(itertools.starmap(np.array_equal, zip(_points(first), _points(second), strict=True)))
    return same and bool(np.mean(_truth(first) != _truth(second)) > _MOVED_SHARE)


def _planes_differ(*draws: Draw) -> bool:
    varied = [[is_numeric(own) and len(np.unique(own)) > _FEW for own in _points(d)] for d in draws]
    if varied[0] != varied[1]:
        return False
    truths = list(map(_truth, draws))
    points = [
        np.column_stack([np.ones(len(truth)), *itertools.compress(_points(draw), varied[0])])
        for draw, truth in zip(draws, truths, strict=True)
    ]
    return all(map(_is_plane, points, truths)) and not _is_plane(
        np.concatenate(points), np.concatenate(truths)
    )


def _is_plane(points: Floats, truth: Floats) -> bool:
    if not np.isfinite(points).all() or len(points) <= 2 * points.shape[1]:
        return False
    points = points / np.abs(points).max(axis=0)
    misfit = truth - points @ np.linalg.lstsq(points, truth)[0]
    return bool(np.abs(misfit).max() <= _ROUNDING * np.abs(truth).max())


def _points(draw: Draw) -> list[Any]:
    columns = (*named_columns(draw.treatment), *named_columns(draw.covariates))
    return [
        np.asarray(own) if is_numeric(own) else np.asarray(own).astype(str) for _, own in columns
    ]


def _truth(draw: Draw) -> Floats:
    return np.broadcast_to(np.asarray(draw.truth, np.float64), len(draw.treatment))
