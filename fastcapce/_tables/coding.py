"""From the arguments of `fit` to sources of numeric rows."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastcapce import _checks
from fastcapce._noise.by_sample import BySample
from fastcapce._noise.noise import Noise
from fastcapce._noise.part import Part
from fastcapce._passes.describing import Ranges
from fastcapce._rows.in_memory import InMemory
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import PILOT_ROWS, Source
from fastcapce._rows.stream import Mapped
from fastcapce._rows.streamed import Streamed
from fastcapce._tables import pilot
from fastcapce._tables.cleaned import Block, Cleaned
from fastcapce._tables.groups import Groups
from fastcapce._tables.products import Product
from fastcapce._tables.roles import IN_OUTCOME_DATA, Roles, resolve
from fastcapce._tables.streaming import clean_any
from fastcapce._tables.values import Labels, Tally
from fastcapce._tables.variables import Variable
from fastcapce._threads import spans
from fastcapce._types import Range

_CODED_BYTES = 2**25  # Of a streamed block's indicators and terms, at one time.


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
            yield from [variable] * _width(variable)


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
    cleaned = BySample([clean_any(columns, drop_missing) for columns in unread])
    *variables, outcome = (_learned(variable, cleaned.treatment) for variable in found)
    each = {"covariate": per_covariate if conditional else 1}
    width = sum(each.get(own.role, 1) * len(own.column_names) for own in (*variables, outcome))
    _checks.term_count("a model of the coded columns", width, "Use fewer columns or categories.")
    n_held = sum(table.count for table in cleaned if isinstance(table.blocks, Block))
    n_bytes = sum(own.bytes_per_row for own in variables) * n_held
    _checks.memory("coding the terms and categories", n_bytes, "Use fewer of them, or absorb some.")
    coded = (_encode(_Encoder(variables, outcome, own.weights), own, any_pilot) for own in cleaned)
    parts, ranges = zip(*coded, strict=True)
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
        return variable.learn(partial(_tally, table))
    return variable.learn(_tally(table, variable))


def _label(labels: Collection[str], variable: Variable) -> str:
    return variable.label if variable.label in labels else variable.label + IN_OUTCOME_DATA


def _tally(table: Cleaned, variable: Variable) -> Tally | None:
    return table.tallies.get(_label(table.labels, variable))


@dataclass(frozen=True, eq=False)
class _Encoder:
    """Takes blocks to rows: the `variables`, then the codes of any effects, then the `outcome`."""

    variables: Sequence[Variable | Product]
    outcome: Variable | Product
    weights: str | None

    def __call__(self, block: Block) -> Rows:
        coded = [column for variable in self.variables for column in _columns(variable, block)]
        columns = (*coded, *block.effects, *_columns(self.outcome, block))
        weights = None if self.weights is None else np.asarray(block.values[self.weights])
        return Rows(columns, block.count, weights, block.clusters)

    def in_pieces(self, block: Block) -> Iterator[Rows]:
        most = _CODED_BYTES // max(sum(own.bytes_per_row for own in self.variables), 1)
        return map(
            self, [block] if block.count <= most else map(block.take, spans(block.count, most))
        )

    def known_ranges(self, table: Cleaned) -> list[Range | None]:
        """Return the range of each column, or None where only its rows can tell."""
        known = [span for variable in self.variables for span in _known_ranges(variable, table)]
        known += [(0.0, size - 1.0) for _, size in table.groups.absorbed]
        return [*known, *_known_ranges(self.outcome, table)]


def _columns(variable: Variable | Product, block: Block) -> Sequence[NDArray[Any] | float]:
    if isinstance(variable, Product):
        return variable.encode(lambda own: block.values[_label(block.values, own)])
    if (label := _label(block.values, variable)) not in block.values:
        return [0.0] * len(variable.column_names)
    return variable.encode(block.values[label])


def _known_ranges(variable: Variable | Product, table: Cleaned) -> Sequence[Range | None]:
    unknown = [None] * _width(variable)
    if isinstance(variable, Product):
        return unknown
    if (label := _label(table.labels, variable)) in table.tallies:
        levels = table.tallies[label].levels
        one_of_each = variable.encode(Labels(np.arange(len(levels)), levels, True))
        return [(float(column.min()), float(column.max())) for column in one_of_each]
    if label not in table.ranges:
        return [(0.0, 0.0)] * len(unknown)
    return [table.ranges[label]] if variable.levels is None else unknown


def _width(variable: Variable | Product) -> int:
    """Return the number of the rows' columns that a variable takes."""
    return 1 if isinstance(variable, Variable) and variable.coded else len(variable.column_names)


def _encode(encoder: _Encoder, table: Cleaned, any_pilot: bool) -> tuple[Part, list[Range]]:
    given = (*encoder.variables, encoder.outcome)
    for variable in given:
        for own in variable.variables if isinstance(variable, Product) else [variable]:
            own.check(_tally(table, own))
    roles = {_label(table.labels, own): own.role for own in given if isinstance(own, Variable)}
    choose = partial(pilot.choose_pilot, table, roles, encoder)
    source: Source
    if isinstance(table.blocks, Block):
        chosen = None if any_pilot or table.count <= PILOT_ROWS else choose()
        source = InMemory(encoder(table.blocks), chosen)
    elif table.count <= PILOT_ROWS:
        source = InMemory(pilot.any_pilot(table, encoder))
    else:
        chosen = pilot.any_pilot(table, encoder) if any_pilot else choose()
        stream = Mapped(table.blocks, encoder.in_pieces)
        source = Streamed(stream, table.count, chosen, table.gathers)
    ranges = _ranges(source, encoder.known_ranges(table))
    if isinstance(source, Streamed):
        of_weights = [] if table.weights is None else [table.ranges[table.weights]]
        source = replace(source, ranges=ranges + of_weights)
    return Part(source, table.dependence), ranges


def _ranges(source: Source, known: Sequence[Range | None]) -> list[Range]:
    unknown = tuple(j for j, span in enumerate(known) if span is None)
    found: Iterator[Range] = iter(())
    if unknown:
        ends = source.run(Ranges(unknown))
        found = zip(ends.least.tolist(), ends.greatest.tolist(), strict=True)
    return [span or next(found) for span in known]
