"""Designs with parameters: one for each combination of their values."""

import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fastcapce.simulation._designs import Design, Draw, draw_from, two_samples
from fastcapce.simulation._rows import plain_value, require_free_name


class Level(NamedTuple):
    """A parameter's `value`, and the `label` that its column shows. A `drawn` value is a law."""

    value: Any
    label: Any
    drawn: bool = False


@dataclass(frozen=True)
class GridDesign:
    """A `function` of a size, a generator and some parameters, with one level of each."""

    function: Callable[..., Any]
    levels: Mapping[str, Level]

    def __call__(self, n: int, rng: np.random.Generator) -> Draw:
        """Draw a sample, and before it any parameter that has a law."""
        values = {name: level.value for name, level in self.settled(lambda _: rng).levels.items()}
        draw = draw_from(self.function, n, rng, **values)
        return replace(draw, parameters={**values, **(draw.parameters or {})})

    def settled(self, generator_for: Callable[[str], np.random.Generator]) -> "GridDesign":
        """Return the design with a value drawn for each parameter that has a law."""
        drawn = {
            name: _drawn(name, level.value, generator_for(name))
            for name, level in self.levels.items()
            if level.drawn
        }
        return replace(self, levels={**self.levels, **drawn}) if drawn else self


def grid(design: Callable[..., Any], **values: Any) -> dict[str, Design]:
    """Return the designs for every combination of some parameters, by name, as `Study` takes them.

    Parameters
    ----------
    design : callable
        A function ``design(n, rng, **parameters)`` that returns a `Draw`.
    **values
        For each parameter, one value or a list of them. Each becomes a column of the study's rows.
        A function of a generator is a law, from which one value is drawn for each run. A dict
        labels values that a column cannot hold, such as functions, and passes them as they are.

    Examples
    --------
    >>> def line(n, rng, strength, effect):
    ...     z, u = rng.normal(size=(2, n))
    ...     x = strength * z + u
    ...     return Draw(outcome=effect * x + u, treatment=x, instrument=z, truth=effect)
    >>> list(grid(line, strength=[0.2, 1], effect=lambda rng: rng.normal()))
    ['line(effect=drawn, strength=0.2)', 'line(effect=drawn, strength=1)']
    """
    if not callable(design):
        raise TypeError(f"design must be a function of a size and a generator, not {design!r}.")
    for name in values:
        require_free_name(name)
    _require_taken(design, values)
    choices = [_levels(name, given).items() for name, given in values.items()]
    designs: dict[str, Design] = {}
    for combination in itertools.product(*choices):
        chosen = dict(zip(values, combination, strict=True))
        levels = {name: level for name, (_, level) in chosen.items()}
        # Seeds follow from the name, so it must not depend on the order of the keywords.
        arguments = ", ".join(f"{name}={text}" for name, (text, _) in sorted(chosen.items()))
        designs[f"{_name_of(design) or 'design'}({arguments})"] = GridDesign(design, levels)
    return designs


@two_samples.register
def _(design: GridDesign) -> GridDesign:
    return replace(design, function=two_samples(design.function))


def _levels(name: str, given: Any) -> dict[str, Level]:
    """Return a parameter's levels, by how a design's name spells them."""
    if isinstance(given, Mapping):
        levels = [Level(value, plain_value(name, label)) for label, value in given.items()]
    elif isinstance(given, set | frozenset):
        return _levels(name, sorted(given, key=repr))
    else:
        many = isinstance(given, Iterable) and not isinstance(given, str)
        many = many and getattr(given, "shape", None) != ()
        levels = [
            Level(own, _name_of(own) or "drawn", drawn=True)
            if callable(own)
            else Level(own, plain_value(name, own))
            for own in (given if many else [given])
        ]
    found: dict[str, Level] = {}
    for number, level in enumerate(levels, 1):
        text = str(level.label).removesuffix(".0" * isinstance(level.label, float))
        if text in found and not level.drawn:
            raise ValueError(f"parameter {name!r} has the value {text} twice.")
        found[f"{text} {number}" if text in found else text] = level
    if not found:
        raise ValueError(f"parameter {name!r} has no values.")
    return found


def _drawn(name: str, law: Callable[[np.random.Generator], Any], rng: np.random.Generator) -> Level:
    try:
        value = law(rng)
    except TypeError as error:
        raise TypeError(
            f"parameter {name!r} is a function, so it is called with a generator to draw a value, "
            f"but that failed: {error}. To pass the function itself, label it in a dict."
        ) from error
    return Level(value, plain_value(name, value))


def _require_taken(design: Callable[..., Any], values: Mapping[str, Any]) -> None:
    try:
        inspect.signature(getattr(design, "of_one_sample", design)).bind(0, None, **values)
    except TypeError as error:
        raise TypeError(
            f"the design cannot be called with a size, a generator and {list(values)}: {error}."
        ) from None


def _name_of(function: Any) -> str | None:
    if inner := getattr(function, "of_one_sample", None):
        return f"{_name_of(inner) or 'design'} in two samples"
    function = getattr(function, "func", function)  # That of a partial.
    name = str(getattr(function, "__name__", type(function).__name__))
    return name if name.isidentifier() else None
