"""From the arguments of `fit` to sources of numeric rows."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from fastcapce import _checks
from fastcapce._noise.by_sample import BySample
from fastcapce._noise.noise import Noise
from fastcapce._noise.part import Part
from fastcapce._rows.in_memory import InMemory
from fastcapce._rows.rows import Rows
from fastcapce._tables.cleaning import Cleaned, clean
from fastcapce._tables.roles import Roles, resolve
from fastcapce._tables.variables import Variable
from fastcapce._types import Range


class Coded(NamedTuple):
    """All that a reader of tables hands on."""

    variables: list[Variable]  # In the order of their columns.
    noise: Noise
    ranges: BySample[list[Range]]  # Of each column; (0, 0) for one that the sample lacks.
    n_dropped: tuple[int, ...]
    conditional: bool


def read_tables(roles: Roles, equation: str, drop_missing: bool) -> Coded:
    """Find, check and code every column of a fit."""
    found, unread, conditional = resolve(roles, equation)
    cleaned = BySample([clean(*columns, drop=drop_missing) for columns in unread])
    values = cleaned.treatment.values
    variables = [v if v.role == "outcome" else v.learn(values[v.label]) for v in found]
    width = sum(len(variable.column_names) for variable in variables)
    _checks.term_count("the coded columns", width, "Use fewer columns or categories.")
    parts, ranges = zip(*[_encode(variables, table) for table in cleaned], strict=True)
    n_dropped = tuple(table.n_dropped for table in cleaned)
    return Coded(variables, Noise(BySample(parts)), BySample(ranges), n_dropped, conditional)


def _encode(variables: list[Variable], table: Cleaned) -> tuple[Part, list[Range]]:
    columns: list[NDArray[Any] | float] = []
    ranges: list[Range] = []
    for variable in variables:
        label = variable.label
        label = label if label in table.values else f"{label} in outcome_data"
        if label not in table.values:
            columns += [0.0] * len(variable.column_names)
            ranges += [(0.0, 0.0)] * len(variable.column_names)
            continue
        for column in variable.encode(table.values[label]):
            columns.append(column)
            known = column is table.values[label]
            ranges.append(
                table.ranges[label] if known else (float(column.min()), float(column.max()))
            )
    rows = Rows(tuple(columns), table.count, table.weights, table.clusters)
    return Part(InMemory(rows), table.dependence), ranges
