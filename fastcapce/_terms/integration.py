"""Adaptive numerical integration of a user's function, for many rows at once."""

from collections.abc import Callable

import numpy as np

from fastcapce._types import Floats, Integers

# The seven-point Gauss–Lobatto rule on [0, 1]. It samples both ends, so no step hides near one.
_INNER = np.sqrt(5 / 11 + np.array([2, -2]) / 11 * np.sqrt(5 / 3))
_NODES = (1 + np.concatenate([[-1], -_INNER, [0], _INNER[::-1], [1]])) / 2
_WEIGHTS = 1 / (42 * np.polynomial.Legendre.basis(6)(2 * _NODES - 1) ** 2)
_TOLERANCE = 1e-11  # Of the integral of |f|: just above the rounding error of a long sum.
_DEEPEST = 40  # So many halvings put a step within the tolerance.
_MOST_PIECES_PER_ROW = 128  # Bounds the memory that a function of pure noise could take.


def integrate(
    function: Callable[[Floats, Integers], Floats], start: float, stops: Floats, label: str
) -> Floats:
    """Integrate `function(x, rows)` from `start` to each row's stop, halving what is unsettled."""

    def rule(lower: Floats, upper: Floats, rows: Integers) -> tuple[Floats, Floats]:
        values = np.array([function(lower + node * (upper - lower), rows) for node in _NODES])
        return _WEIGHTS @ values * (upper - lower), _WEIGHTS @ abs(values) * abs(upper - lower)

    rows = np.arange(len(stops))
    lower, upper, result = np.full(len(stops), start), stops, np.zeros(len(stops))
    whole, size = rule(lower, upper, rows)
    for _ in range(_DEEPEST):
        middle = (lower + upper) / 2
        lower, upper = np.concatenate([lower, middle]), np.concatenate([middle, upper])
        halves, sizes = rule(lower, upper, np.tile(rows, 2))
        np.maximum.at(size, np.tile(rows, 2), sizes)
        refined = halves[: len(rows)] + halves[len(rows) :]
        unsettled = abs(refined - whole) > _TOLERANCE * size[rows]
        result += np.bincount(rows, np.where(unsettled, 0.0, refined), len(stops))
        if not unsettled.any():
            return result
        both = np.tile(unsettled, 2)
        lower, upper, whole, rows = lower[both], upper[both], halves[both], np.tile(rows, 2)[both]
        if len(rows) > _MOST_PIECES_PER_ROW * len(stops):
            break
    raise ValueError(f"{label} is too rough to integrate numerically. Give its antiderivative.")
