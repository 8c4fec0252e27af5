"""From the arguments of `fit` to sources of numeric rows."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from numpy.typing import NDArray

from fastcapce import _checks
from fastcapce._noise.by_sample import BySample
from fastcapce._noise.noise import Noise
from fastcapce._noise.part import Part
from fastcapce._rows.in_memory import InMemory
from fastcapce._rows.rows import Rows
from fastcapce._tables.cleaning import Cleaned, clean
from fastcapce._tables.groups import Groups
from fastcapce._tables.pilot import choose_pilot
from fastcapce._tables.products import Product
from fastcapce._tables.roles import IN_OUTCOME_DATA, Roles, resolve
from fastcapce._tables.values import Values
from fastcapce._tables.variables import Variable
from fastcapce._types import Range


class Coded(NamedTuple):
    """All that a reader of tables hands on."""

    variables: list[Variable | Product]  # In the order of their columns.
    noise: Noise
    ranges: BySample[list[Range]]  # Of each column; (0, 0) for one that the sample lacks.
    n_dropped: tuple[int, ...]
    n_singletons: tuple[int, ...]
    groups: tuple[Groups, ...]
    conditional: bool

    @property
    def held(self) -> Iterator[Variable | Product]:
        """The variable that each of the rows' columns comes from."""
        for variable in self.variables:
            coded = isinstance(variable, Variable) and variable.coded
            yield from [variable] * (1 if coded else len(variable.column_names))


def read_tables(
    roles: Roles,
    equation: str,
    drop_missing: bool,
    per_covariate: int = 1,
    *,
    any_pilot: bool = False,
) -> Coded:
    """Find, check and code every column of a fit.

    A conditional model has at least `per_covariate` features for each covariate's column. One that
    `any_pilot` suits is spared the choice of one.
    """
    found, unread, conditional = resolve(roles, equation)
    cleaned = BySample([clean(columns, drop_missing) for columns in unread])
    *variables, outcome = (_learned(variable, cleaned.treatment) for variable in found)
    each = {"covariate": per_covariate if conditional else 1}
    width = sum(each.get(own.role, 1) * len(own.column_names) for own in (*variables, outcome))
    _checks.term_count("a model of the coded columns", width, "Use fewer columns or categories.")
    n_bytes = sum(own.bytes_per_row for own in variables) * sum(table.count for table in cleaned)
    _checks.memory("coding the terms and categories", n_bytes, "Use fewer of them, or absorb some.")
    parts, ranges = zip(
        *[_encode(variables, outcome, table, any_pilot) for table in cleaned], strict=True
    )
    effects = [Variable("absorb", name) for name, _ in cleaned.treatment.groups.absorbed]
    return Coded(
        [*variables, *effects, outcome],
        Noise(BySample(parts)),
        BySample(ranges),
        tuple(table.n_dropped for table in cleaned),
        tuple(table.n_singletons for table in cleaned),
        tuple(table.groups for table in cleaned),
        conditional,
    )


def _learned(variable: Variable | Product, table: Cleaned) -> Variable | Product:
    if isinstance(variable, Product):
        return variable.learn(partial(_values, table))
    return variable if variable.role == "outcome" else variable.learn(_values(table, variable))


def _label(table: Cleaned, variable: Variable) -> str:
    return variable.label if variable.label in table.values else variable.label + IN_OUTCOME_DATA


def _values(table: Cleaned, variable: Variable) -> Values:
    return table.values[_label(table, variable)]


def _encode(
    variables: list[Variable | Product],
    outcome: Variable | Product,
    table: Cleaned,
    any_pilot: bool,
) -> tuple[Part, list[Range]]:
    coded = [column for variable in variables for column in _columns(variable, table)]
    coded += [*map(_measured, table.effects), *_columns(outcome, table)]
    columns, ranges = zip(*coded, strict=True)
    rows = Rows(columns, table.count, table.weights, table.clusters)
    roles = {
        _label(table, own): own.role for own in (*variables, outcome) if isinstance(own, Variable)
    }
    chosen = None if any_pilot else choose_pilot(table, roles)
    return Part(InMemory(rows, chosen), table.dependence), list(ranges)


def _columns(
    variable: Variable | Product, table: Cleaned
) -> Iterator[tuple[NDArray[Any] | float, Range]]:
    """Yield a variable's numeric columns, each with its range."""
    if isinstance(variable, Product):
        yield from map(_measured, variable.encode(partial(_values, table)))
    elif (label := _label(table, variable)) not in table.values:
        yield from [(0.0, (0.0, 0.0))] * len(variable.column_names)
    else:
        for column in variable.encode(values := table.values[label]):
            yield (column, table.ranges[label]) if column is values else _measured(column)


def _measured(column: NDArray[Any]) -> tuple[NDArray[Any], Range]:
    return column, (float(column.min()), float(column.max()))
