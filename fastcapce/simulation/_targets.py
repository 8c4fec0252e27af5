"""Targets: what a study asks of each fit, and the columns that hold the answers."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np

from fastcapce import _checks
from fastcapce._types import Flags
from fastcapce.simulation._contenders import Contender, weights_of
from fastcapce.simulation._designs import Draw, copy_of, covariates_of
from fastcapce.simulation._rows import FIELDS

Truth: TypeAlias = float | Callable[..., Any] | None

_TESTS = ("constant_in_covariates", "constant_in_treatment", "overidentification")


class Target:
    """A question for every fit."""

    _fields: ClassVar[tuple[str, ...]] = FIELDS[:5]  # Those that it has even if every fit fails.

    def _answer(self, contender: Contender, alpha: float) -> Any:
        raise NotImplementedError

    def _truth(self, draw: Draw) -> Any:
        """Return the truth. It is the same for every estimator, and its errors end the study."""
        return None


@dataclass(frozen=True)
class Average(Target):
    """The average effect: `average_effect_`, or else the mean of `marginal_effect` on the draw.

    Parameters
    ----------
    truth : float or callable, optional
        A number, or a function that takes by name any of the design's parameters, and `n`. By
        default it is the mean of the draw's `truth`. Give the population's if the effect varies
        much, since an interval for that covers the sample's own mean too often.
    """

    truth: Truth = None

    def __post_init__(self) -> None:
        _require_truth(self.truth)

    def _answer(self, contender: Contender, alpha: float) -> Any:
        return contender.average(alpha)

    def _truth(self, draw: Draw) -> Any:
        return _mean_truth(draw, None) if self.truth is None else _given(self.truth, draw)


@dataclass(frozen=True)
class At(Target):
    """The effect at a point. Several points are numbered from 0, as parts of the target.

    Parameters
    ----------
    treatment : float or array_like, shape (m,)
    covariates : dict or array_like, optional
        Their values by name, or in the draw's order.
    truth : float, array_like or callable, optional
        As for `Average`. Without it, there is no bias or coverage.
    """

    treatment: Any
    covariates: Any = None
    truth: Any = None

    def __post_init__(self) -> None:
        for value in np.ravel(np.asarray(self.treatment, object)):
            _checks.number("treatment", value)
        for value in np.ravel(np.asarray(self.truth, object)):
            _require_truth(value)

    def _answer(self, contender: Contender, alpha: float) -> Any:
        query = contender.point(*self._points(contender.draw))
        found = {"estimate": contender.effects(query), **contender.errors(query)}
        return found | contender.bounds(query, alpha)

    def _truth(self, draw: Draw) -> Any:
        count = len(self._points(draw)[0])
        if (truth := _given(self.truth, draw)) is None:
            return None
        if np.size(truth) not in (1, count):
            raise ValueError(f"it has {count} points, and {np.size(truth)} truths.")
        return np.broadcast_to(np.ravel(truth), count)

    def _points(self, draw: Draw) -> tuple[Any, dict[str, Any]]:
        names, given = list(covariates_of(draw)), self.covariates
        if hasattr(given, "keys") and all(isinstance(key, str) for key in given.keys()):  # noqa: SIM118
            if missing := [name for name in names if name not in given]:
                raise ValueError(f"it gives no value for the covariates {missing}.")
            columns = [np.asarray(given[name]) for name in names]
        elif names:
            values = np.asarray([] if given is None else given, object)
            if not values.size or (len(names) > 1 and values.shape[-1:] != (len(names),)):
                raise ValueError(f"it must give one value for each of the covariates {names}.")
            columns = [np.array(own.tolist()) for own in values.reshape(-1, len(names)).T]
        else:
            columns = []
        treatment, *columns = np.broadcast_arrays(np.ravel(self.treatment) * 1.0, *columns)
        return treatment, dict(zip(names, columns, strict=True))


@dataclass(frozen=True)
class Group(Target):
    """The average effect in one group of the draw's rows, as `effect_by` gives it.

    Parameters
    ----------
    by : str or callable
        A covariate's name, or a function of the draw that gives each row a label.
    label : optional
        The group's label.
    truth : float or callable, optional
        As for `Average`. By default it is the mean of the draw's `truth` in the group.
    """

    by: str | Callable[[Draw], Any]
    label: Any = True
    truth: Truth = None

    def __post_init__(self) -> None:
        if not (isinstance(self.by, str) or callable(self.by)):
            raise TypeError(f"by must be a covariate's name or a function, not {self.by!r}.")
        _require_truth(self.truth)

    def _answer(self, contender: Contender, alpha: float) -> Any:
        if not (chosen := self._chosen(contender.draw)).any():
            raise ValueError(f"no row of this draw has the label {self.label!r}.")
        return contender.mean(chosen, alpha)

    def _truth(self, draw: Draw) -> Any:
        chosen = self._chosen(draw)
        return _mean_truth(draw, chosen) if self.truth is None else _given(self.truth, draw)

    def _chosen(self, draw: Draw) -> Flags:
        if isinstance(self.by, str):
            _checks.choice("covariate", self.by, tuple(covariates := covariates_of(draw)))
            labels = covariates[self.by]
        elif np.shape(labels := self.by(copy_of(draw))) != (len(draw.treatment),):
            raise ValueError("by must give one label for each row.")
        return np.asarray(np.asarray(labels) == self.label)


@dataclass(frozen=True)
class Rejects(Target):
    """The p-value of one of the tests in `diagnostics_`. It is missing if the fit has no such test.

    Parameters
    ----------
    test : {"constant_in_covariates", "constant_in_treatment", "overidentification"}
    covariate : str, optional
        With the first, the one covariate to test.
    """

    test: str
    covariate: str | None = None
    _fields: ClassVar[tuple[str, ...]] = ("p_value", "alpha")

    def __post_init__(self) -> None:
        _checks.choice("test", self.test, _TESTS if self.covariate is None else _TESTS[:1])

    def _answer(self, contender: Contender, alpha: float) -> Any:
        report = getattr(contender.answers, "diagnostics_", None)
        if self.covariate is None:
            found = getattr(report, self.test, None)
        else:
            found = (getattr(report, "constant_in_each", None) or {}).get(self.covariate)
        return {"p_value": None if found is None else found.p_value}

    def _truth(self, draw: Draw) -> Any:
        if self.covariate is not None:
            _checks.choice("covariate", self.covariate, tuple(covariates_of(draw)))


@dataclass(frozen=True)
class _UsersTarget(Target):
    function: Callable[[Any, Draw], Any]
    _fields: ClassVar[tuple[str, ...]] = ("estimate",)

    def _answer(self, contender: Contender, alpha: float) -> Any:
        return self.function(contender.model, copy_of(contender.draw))


def as_target(name: str, given: Any) -> Target:
    """Return a target as it is, or one that calls a function of the model and the draw."""
    if isinstance(given, Target):
        return given
    try:
        if not isinstance(given, type):
            inspect.signature(given).bind(None, None)
            return _UsersTarget(given)
    except (TypeError, ValueError):
        pass
    raise TypeError(
        f"target {name!r} must be an Average(), an At(…), a Group(…), a Rejects(…), or a function "
        f"of the model and the draw; not {given!r}."
    )


def truths_of(targets: Mapping[str, Target], draw: Draw) -> dict[str, float]:
    """Return the columns that hold the targets' truths."""
    found: dict[str, float] = {}
    for name, target in targets.items():
        try:
            if (truth := target._truth(draw)) is not None:
                found |= _of_field(name, "truth", truth)
        except (TypeError, ValueError) as error:
            raise ValueError(f"target {name!r} cannot be scored: {error}") from error
    return found


def columns_of(name: str, answer: Any, alpha: float) -> dict[str, float]:
    """Spread an answer over columns. A key that is no field names a part, a target in itself."""
    if hasattr(answer, "_asdict"):
        answer = answer._asdict()
    elif hasattr(answer, "to_dict"):  # A pandas series, or a table with a row for each part.
        answer = answer.to_dict(**({"orient": "index"} if np.ndim(answer) == 2 else {}))
    if not isinstance(answer, Mapping):
        answer = {"estimate": answer}
    fields = {key: value for key, value in answer.items() if key in FIELDS}
    if "p_value" in fields:
        fields.setdefault("alpha", np.full(np.shape(fields["p_value"]), alpha))
    elif fields and "estimate" not in fields:
        raise ValueError(f"an answer with {list(fields)} needs an estimate or a p_value too.")
    found: dict[str, float] = {}
    for key, value in fields.items():
        found |= _of_field(name, key, value)
    for key, value in answer.items():
        if key not in FIELDS:
            found |= columns_of(f"{name}_{key}", value, alpha)
    return found


def _of_field(name: str, field: str, value: Any) -> dict[str, float]:
    if value is None or isinstance(value, float):
        return {f"{name}_{field}": math.nan if value is None else float(value)}
    values = np.ravel(value)
    if isinstance(value, tuple) or values.dtype.kind not in "biuf":
        raise TypeError(
            f"its {field} must be a number or an array of them, not {value!r:.60}. For several "
            f"fields, return a dict with any of {', '.join(FIELDS[:-1])}."
        )
    numbers = values.astype(np.float64).tolist()
    if len(numbers) == 1:
        return {f"{name}_{field}": numbers[0]}
    return {f"{name}_{part}_{field}": own for part, own in enumerate(numbers)}


def _require_truth(truth: Any) -> None:
    if not (truth is None or callable(truth)):
        _checks.number("truth", truth)


def _mean_truth(draw: Draw, chosen: Flags | None) -> float:
    if draw.truth is None:
        raise ValueError("neither it nor the draw has a truth.")
    truth, weights = np.asarray(draw.truth, np.float64), weights_of(draw, chosen)
    if weights is not None and not weights.any():
        return math.nan
    same = truth.min() == truth.max()  # A mean would then only add rounding.
    return float(truth.flat[0] if same else np.average(truth, weights=weights))


def _given(truth: Any, draw: Draw) -> Any:
    """Return a truth, or what its function gives: by keyword, or else from a dict of them all."""
    if not callable(truth):
        return truth
    known = {"n": len(draw.treatment), **(draw.parameters or {})}
    named, needed, takes_all = _arguments(truth)
    unknown = [name for name in needed if name not in known]
    advice = f"The design has {list(known)}."
    if unknown and (len(needed) > 1 or takes_all):
        raise ValueError(f"its truth takes {unknown}, which are no parameters. {advice}")
    try:
        chosen = {name: own for name, own in known.items() if takes_all or name in named}
        found = np.asarray(truth(known) if unknown else truth(**chosen), np.float64)
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"its truth failed with {error!r}. {advice}") from error
    if not np.isfinite(found).all():
        raise ValueError(f"its truth is {found}, and must be finite.")
    return found


def _arguments(function: Callable[..., Any]) -> tuple[list[str], list[str], bool]:
    """Return a function's keywords, those without a default, and whether it takes any other."""
    every = inspect.signature(function).parameters.values()
    named = [own for own in every if own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD)]
    needed = [own.name for own in named if own.default is own.empty]
    return [own.name for own in named], needed, any(own.kind is own.VAR_KEYWORD for own in every)
