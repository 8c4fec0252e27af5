"""A study's rows: their columns, and a ledger that gathers them into a table."""

import math
import re
import sys
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas

# A target's columns are its name, an underscore and one of these.
FIELDS = ("estimate", "std_error", "lower", "upper", "truth", "p_value", "alpha")
TARGET_FAILED = "target "  # An error that starts so spoils one target, and not the fit.
CELL = ["design", "estimator", "n"]

_OTHER_NAMES = ("target", "measure", "value", "mc_error")  # Of the table of measures.
_MAIN_FIELD = re.compile(r"(.+)_(?:estimate|p_value)", re.S)


class Row(NamedTuple):
    """One fit. Its design's `parameters` and its `targets` are by column."""

    design: str
    estimator: str
    n: int
    run: int
    mse: float
    coverage: float
    width: float
    seconds: float
    warnings: int
    error: str | None
    release: str  # Of the library, in the process that made the fit.
    parameters: Mapping[str, Any]
    targets: Mapping[str, float]


COLUMNS = Row._fields[:-2]
_TYPE_CODES = {"n": "q", "run": "q", "warnings": "q"} | dict.fromkeys(COLUMNS[4:8], "d")


def plain_value(name: str, value: Any) -> Any:
    """Return a parameter's value as its column holds it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(plain_value(name, own) for own in value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError(
        f"parameter {name!r} has a value of type {type(value).__name__}, but a column holds only "
        "numbers, text and lists of them. Label fixed values in a dict, or draw a number and "
        "build the rest in the design."
    )


def require_free_name(parameter: str) -> None:
    """Refuse a parameter whose column would be taken for another."""
    if parameter in (*COLUMNS, *_OTHER_NAMES) or _MAIN_FIELD.fullmatch(parameter):
        advice = "Give the sizes to Study." if parameter == "n" else "Rename it."
        raise ValueError(f"parameter {parameter!r} has the name of a column of results. {advice}")


def targets_in(columns: Iterable[Any]) -> list[str]:
    """Return the names of the targets that some columns hold."""
    found = (_MAIN_FIELD.fullmatch(name) for name in columns if isinstance(name, str))
    return list(dict.fromkeys(match[1] for match in found if match))


def require_columns(rows: "pandas.DataFrame", needed: Sequence[str]) -> None:
    """Refuse what is not a study's table."""
    if missing := [name for name in needed if name not in getattr(rows, "columns", ())]:
        raise ValueError(f"rows must be a study's table, but lacks the columns {missing}.")


def require_once(rows: "pandas.DataFrame", also: Sequence[str] = ()) -> None:
    """Refuse rows of the same cell and run, if they agree in the columns named `also`."""
    if (twice := rows.duplicated([*CELL, "run", *also])).any():
        design, estimator, n, run = rows.loc[twice.to_numpy(), [*CELL, "run"]].iloc[0]
        raise ValueError(
            f"{twice.sum():,} rows are given twice, which would shrink the Monte Carlo errors; the "
            f"first is run {run} of design {design!r}, estimator {estimator!r} and n = {n}. Drop "
            "the duplicates, or if they come from different seeds, number their runs apart."
        )


def failed_fits(rows: "pandas.DataFrame") -> "np.typing.NDArray[np.bool_]":
    """Tell which rows' fits failed."""
    errors = rows["error"].tolist() if "error" in rows else [None] * len(rows)
    found = (isinstance(e, str) and bool(e) and not e.startswith(TARGET_FAILED) for e in errors)
    return np.fromiter(found, bool, len(rows))


class Ledger:
    """The rows of some designs, estimators, sizes and runs, each kept once.

    `targets` has the fields that each target is sure to have, which show even if no fit gives them.
    """

    def __init__(
        self,
        designs: Iterable[str],
        estimators: Iterable[str],
        sizes: Iterable[int],
        runs: float,
        targets: Mapping[str, Sequence[str]],
    ) -> None:
        self._places: list[dict[Any, int]] = [
            {own: i for i, own in enumerate(k)} for k in (designs, estimators, sizes)
        ]
        self._runs, self._fields = runs, targets
        self._done: defaultdict[tuple[str, str, int], set[int]] = defaultdict(set)
        self._order = array("q")  # Each row's place among the designs, estimators and sizes.
        self._columns: dict[str, Any] = {
            name: array(_TYPE_CODES[name]) if name in _TYPE_CODES else [] for name in COLUMNS
        }
        self._parameters: defaultdict[str, list[Any]] = defaultdict(list)
        self._parameters_of: dict[str, Sequence[str]] = {}
        self._targets: defaultdict[str, array[float]] = defaultdict(lambda: array("d"))

    def __len__(self) -> int:
        return len(self._order)

    @property
    def releases(self) -> set[str]:
        """The releases that made the rows."""
        return set(self._columns["release"])

    def add(self, rows: Iterable[Row]) -> None:
        """Record some rows, but for those that are known, or that lie outside the ledger."""
        designs, estimators, sizes = self._places
        for row in rows:
            inside = row.design in designs and row.estimator in estimators and row.n in sizes
            if not inside or row.run >= self._runs or row.run in (done := self._done[row[:3]]):
                continue
            done.add(row.run)
            for column, value in zip(self._columns.values(), row, strict=False):
                column.append(sys.intern(value) if type(value) is str else value)
            for name, value in row.parameters.items():
                self._padded(self._parameters[name]).append(value)
            for name, value in row.targets.items():
                self._padded(self._targets[name]).append(value)
            self._parameters_of[row.design] = list(row.parameters)
            place = designs[row.design] * len(estimators) + estimators[row.estimator]
            self._order.append(place * len(sizes) + sizes[row.n])

    def missing(self, design: str, n: int) -> Iterator[tuple[int, tuple[str, ...]]]:
        """Yield each unfinished run of a design and a size, with the estimators that it lacks."""
        done = {name: frozenset(self._done[design, name, n]) for name in self._places[1]}
        for run in range(int(self._runs)):
            if names := tuple(name for name, runs in done.items() if run not in runs):
                yield run, names

    def table(self) -> "pandas.DataFrame":
        """Return the rows, ordered by design, estimator, size and run."""
        import pandas

        design, *others = COLUMNS
        named = (self._parameters_of.get(own, ()) for own in self._places[0])
        parameters = {name: self._parameters[name] for names in named for name in names}
        columns = {design: self._columns[design], **parameters}
        columns |= {name: self._columns[name] for name in others}
        columns |= {name: self._targets[name] for name in self._target_columns()}
        order = np.lexsort((self._columns["run"], self._order))
        for name, column in columns.items():
            if isinstance(self._padded(column), array):
                columns[name] = np.array(column)[order]
            else:
                kind = object if name == "error" else None
                columns[name] = pandas.Series([column[i] for i in order.tolist()], dtype=kind)
        return pandas.DataFrame(columns)

    def _padded(self, column: Any) -> Any:
        """Mark the rows that gave a column no value."""
        if gap := len(self._order) - len(column):
            column.extend([math.nan] * gap)
        return column

    def _target_columns(self) -> list[str]:
        """Order them by target, by part and by field, whichever row came first."""
        found, places = [], {name: i for i, name in enumerate(self._fields)}
        for column in self._targets:
            name = max((own for own in places if column.startswith(f"{own}_")), key=len)
            field = next(own for own in FIELDS if column.endswith(f"_{own}"))
            part = column[len(name) : -len(field) - 1]
            found.append((places[name], len(part), part, FIELDS.index(field), column))
        for name, fields in self._fields.items():
            if not any(place == places[name] for place, *_ in found):
                found += [(places[name], 0, "", i, f"{name}_{own}") for i, own in enumerate(fields)]
        return [column for *_, column in sorted(found)]
