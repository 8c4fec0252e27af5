"""Terms that the user supplies as functions, and their numerical integrals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastcapce._features.columns import QUERIED_COVARIATES, QUERIED_TREATMENT, TREATMENT, Column
from fastcapce._features.families import Computed
from fastcapce._features.features import Feature
from fastcapce._features.monomials import Degrees
from fastcapce._types import Floats, Integers
from fastcapce.kernels._linalg import TINY

_INSIDE = 1e-3  # Of a column's range.
_SAME_SHAPE = 1e-9  # Functions that differ by less, relative to their size, count as one.
# An antiderivative may miss the numerical integral by these shares of that integral, for the
# error of integration, and of its own values, for the digits that their difference loses.
_INTEGRAL_SLACK, _CANCELLATION_SLACK = 1e-4, 1e-9

# The seven-point Gauss–Lobatto rule on [0, 1]. It samples both ends, so no step hides near one.
_INNER = np.sqrt(5 / 11 + np.array([2, -2]) / 11 * np.sqrt(5 / 3))
_NODES = (1 + np.concatenate([[-1], -_INNER, [0], _INNER[::-1], [1]])) / 2
_WEIGHTS = 1 / (42 * np.polynomial.Legendre.basis(6)(2 * _NODES - 1) ** 2)
_TOLERANCE = 1e-11  # Of the integral of |f|: just above the rounding error of a long sum.
_DEEPEST = 40  # So many halvings put a step within the tolerance.
_MOST_PIECES_PER_ROW = 128  # Bounds the memory that a function of pure noise could take.


@dataclass(frozen=True)
class Term:
    """A term of a parametric effect, given as a function.

    Parameters
    ----------
    function : callable
        ``function(x, w)`` takes treatments, shape (n,), and covariates, shape (n, d), in the
        user's units, and returns shape (n,). With one covariate it may treat `w` as shape (n,).
        It may be called from several threads at once.
    antiderivative : callable, optional
        The integral of `function` in x, with the same signature. Without it the function is
        integrated numerically, which is far slower.
    name : str, optional
        The term's name in results; by default, the function's.

    Examples
    --------
    >>> import numpy as np
    >>> Term(lambda x, w: np.cos(x), lambda x, w: np.sin(x), name="cos(x)").name
    'cos(x)'
    """

    function: Callable[..., Any]
    antiderivative: Callable[..., Any] | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"a Term's function must be callable, not {self.function!r}.")
        if not (self.antiderivative is None or callable(self.antiderivative)):
            raise TypeError(
                f"a Term's antiderivative must be callable, not {self.antiderivative!r}."
            )


@dataclass(frozen=True)
class CheckedFunction:
    """A user's function, with the shape of `w` that it expects, and checks on what it returns."""

    function: Callable[..., Any]
    label: str
    flat: bool = False

    def __call__(self, x: Floats, w: Floats) -> Floats:
        with np.errstate(all="ignore"):
            # Copies keep a function that writes to its arguments from changing the data.
            values = np.asarray(self.function(x.copy(), (w.ravel() if self.flat else w.T).copy()))
        if values.dtype.kind not in "biuf" or values.shape not in ((), x.shape, (len(x), 1)):
            raise ValueError(
                f"{self.label} returned {values.dtype} of shape {values.shape} for {len(x)} rows. "
                "It must return one real number for each row."
            )
        values = np.broadcast_to(values.reshape(-1), x.shape).astype(np.float64)
        if (bad := ~np.isfinite(values)).any():
            raise ValueError(f"{self.label} is not finite at the treatment {x[bad][0]:g}.")
        return values

    def adapted(self, x: Floats, w: Floats) -> "CheckedFunction":
        """Try a few rows, to see whether the function takes a single covariate as a vector."""
        if len(w) == 1:
            flat = replace(self, flat=True)
            try:
                flat(x, w)
            except (IndexError, TypeError, ValueError):
                return self
            try:
                self(x, w)
            except (IndexError, TypeError, ValueError):
                return flat
        return self


@dataclass(frozen=True, eq=False)
class UserFunction(Computed):
    """One `Term`: its antiderivative, or with `integrated` off, the function itself."""

    function: CheckedFunction
    antiderivative: CheckedFunction | None
    n_columns: int
    anchor: float | None  # Where the antiderivative is zero; None leaves it as the user gave it.
    integrated: bool = True

    @classmethod
    def bound(
        cls, term: Term, name: str, data: Floats, treatment: Column, *, conditional: bool
    ) -> "UserFunction":
        """Bind a term to the queried columns, given a few rows of them as `data`."""
        x, w = data[TREATMENT], data[QUERIED_COVARIATES]
        function = CheckedFunction(term.function, f"term {name!r}").adapted(x, w)
        antiderivative = None
        if term.antiderivative is not None:
            label = f"the antiderivative of term {name!r}"
            antiderivative = CheckedFunction(term.antiderivative, label).adapted(x, w)
            _require_consistent(function, antiderivative, x, w, treatment.center)
        # The constant of integration is a function of w. The conditional equation absorbs it, so
        # any anchor serves; the marginal one does not, and follows the monomials in using zero.
        anchor: float | None = treatment.center
        if not conditional:
            anchor = None if antiderivative else _nearest_zero(function, x, w, treatment)
        return cls(function, antiderivative, len(data), anchor)

    @property
    def size(self) -> int:
        """The number of members."""
        return 1

    @property
    def feature(self) -> Feature:
        """The only member, as a feature."""
        return Feature(((self, 0),))

    def evaluate(self, data: Floats) -> Floats:
        """Evaluate on `data` (columns, rows), giving (1, rows)."""
        x, w = data[TREATMENT], data[: self.n_columns][QUERIED_COVARIATES]
        if not self.integrated:
            return self.function(x, w)[None]
        if self.antiderivative is None:
            return _integral(self.function, self.anchor or 0.0, x, w)[None]
        base = 0.0 if self.anchor is None else self.antiderivative(np.full_like(x, self.anchor), w)
        return (self.antiderivative(x, w) - base)[None]

    def differentiated(self) -> "UserFunction":
        """Return the function itself."""
        return replace(self, integrated=False)


def variation(functions: Sequence[UserFunction], data: Floats) -> Degrees:
    """Return the degrees in x and in w of polynomials with as many shapes as the functions have."""
    try:
        return _variation(functions, data)
    except ValueError:  # A function may be infinite at an end, where its integral is not.
        inner = data.copy()
        inner[QUERIED_TREATMENT] = within_ends(data[QUERIED_TREATMENT])
        return _variation(functions, inner)


def within_ends(values: Floats) -> Floats:
    """Move the least and the greatest of each row of values a little way inside their range."""
    low, high = values.min(axis=-1, keepdims=True), values.max(axis=-1, keepdims=True)
    return np.asarray(values.clip(low + _INSIDE * (high - low), high - _INSIDE * (high - low)))


def _variation(functions: Sequence[UserFunction], data: Floats) -> Degrees:
    first, middle, last = 0, data.shape[1] // 2, -1

    def shapes(held: slice, row: int) -> int:
        points = data.copy()
        points[held] = data[held, row, None]
        values = np.concatenate([f.differentiated().evaluate(points) for f in functions])
        values /= np.maximum(abs(values).max(axis=1, keepdims=True), TINY)
        return int(np.linalg.matrix_rank(values - values[:, first, None], tol=_SAME_SHAPE))

    in_x, in_w = (
        max(shapes(held, row) for row in (first, middle, last))
        for held in (QUERIED_COVARIATES, QUERIED_TREATMENT)
    )
    return Degrees(in_x, in_w)


def _integral(function: CheckedFunction, start: float, x: Floats, w: Floats) -> Floats:
    return integrate(lambda at, rows: function(at, w[:, rows]), start, x, function.label)


def _nearest_zero(function: CheckedFunction, x: Floats, w: Floats, treatment: Column) -> float:
    """Return zero, or the nearest end of the data if the function cannot be integrated from it."""
    try:
        _integral(function, 0.0, x, w)
    except ValueError:
        return min(max(0.0, treatment.low), treatment.high)
    return 0.0


def _require_consistent(
    function: CheckedFunction, antiderivative: CheckedFunction, x: Floats, w: Floats, start: float
) -> None:
    try:
        expected = _integral(function, start, x, w)
    except ValueError:  # Being too rough to integrate is a good reason to give an antiderivative.
        return
    ends = antiderivative(x, w)
    gap = abs(ends - antiderivative(np.full_like(x, start), w) - expected).max()
    if gap > _INTEGRAL_SLACK * abs(expected).max() + _CANCELLATION_SLACK * abs(ends).max():
        raise ValueError(f"{antiderivative.label} does not have the term as its derivative in x.")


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
