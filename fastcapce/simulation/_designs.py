"""What a design returns, and how an estimator is fitted to it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

import numpy as np

from fastcapce import _checks

ROLES = (
    "outcome",
    "treatment",
    "instrument",
    "covariates",
    "controls",
    "weights",
    "clusters",
    "absorb",
)


@dataclass(frozen=True, kw_only=True)
class Draw:
    """One simulated sample. A design is a function ``design(n, rng)`` that returns one.

    Parameters
    ----------
    outcome, treatment, instrument, covariates, controls, weights, clusters, absorb : array_like
        The roles of `fit`: each has a row for each observation, or is a list of such columns.
    truth : array_like, shape (n,)
        The true CAPCE at each row.
    outcome_sample : Draw, optional
        A second sample, from which the outcome is taken instead.

    Examples
    --------
    >>> import numpy as np
    >>> def design(n, rng):
    ...     z, u = rng.normal(size=(2, n))
    ...     x = z + u
    ...     return Draw(outcome=x**2 + u, treatment=x, instrument=z, truth=2 * x)
    >>> sorted(design(10, np.random.default_rng(0)).roles())
    ['instrument', 'outcome', 'treatment']
    """

    outcome: Any
    treatment: Any
    instrument: Any
    truth: Any
    covariates: Any = None
    controls: Any = None
    weights: Any = None
    clusters: Any = None
    absorb: Any = None
    outcome_sample: "Draw | None" = None

    def roles(self) -> dict[str, Any]:
        """Return the keyword arguments of `fit`, as copies that an estimator is free to change."""
        given = {name: _copy(value) for name in ROLES if (value := getattr(self, name)) is not None}
        if self.outcome_sample is None:
            return given
        second = self.outcome_sample.roles()
        table = {"y": second["outcome"]}
        for role, letter in (("instrument", "z"), ("covariates", "w"), ("controls", "c")):
            if role in second:
                own = second[role]
                columns = own if isinstance(own, list) else own.reshape(len(own), -1).T
                table |= {letter + str(j) * (len(columns) > 1): c for j, c in enumerate(columns, 1)}
        pairs: dict[str, Any] = {
            role: (given[role], second[role])
            for role in ("weights", "clusters", "absorb")
            if role in given
        }
        return {**given, **pairs, "outcome": "y", "outcome_data": table}


def _copy(value: Any) -> Any:
    """Copy an array; or a list of a few long columns one by one, as their types may differ."""
    listed = isinstance(value, list | tuple) and len(value) > 0
    if listed and all(
        hasattr(own, "__array__") and np.ndim(own) and len(own) > len(value) for own in value
    ):
        return [np.array(column) for column in value]
    return np.array(value)


Design: TypeAlias = Callable[[int, np.random.Generator], Draw | Mapping[str, Any]]


def draw_from(design: Design, n: int, rng: np.random.Generator) -> Draw:
    """Call a design, which may return a dict of a `Draw`'s fields, and check what it gives."""
    draw = design(n, rng)
    if isinstance(draw, Mapping):
        for name in draw:
            _checks.choice("field of a Draw", name, tuple(field.name for field in fields(Draw)))
        draw = Draw(**draw)
    if not isinstance(draw, Draw):
        raise TypeError(f"a design must return a Draw or a dict, not {type(draw).__name__}.")
    if (
        np.shape(draw.truth) not in ((), (len(draw.treatment),))
        or not np.isfinite(draw.truth).all()
    ):
        raise ValueError("a design's truth must be one finite number for each row.")
    return draw


@dataclass(frozen=True)
class _TwoSamples:
    design: Design

    def __call__(self, n: int, rng: np.random.Generator) -> Draw:
        first = draw_from(self.design, n, rng)
        return replace(first, outcome_sample=draw_from(self.design, n, rng))


def two_samples(design: Design) -> Callable[[int, np.random.Generator], Draw]:
    """Return a design that takes the outcome from a second, independent sample of n rows."""
    return _TwoSamples(design)
