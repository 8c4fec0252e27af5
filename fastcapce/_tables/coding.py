"""From the arguments of `fit` to sources of numeric rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from fastcapce import _checks
from fastcapce._noise.by_sample import BySample
from fastcapce._noise.noise import Noise
from fastcapce._noise.part import Part
from fastcapce._passes.describing import Ranges
from fastcapce._rows.in_memory import InMemory
from fastcapce._rows.source import PILOT_ROWS, Source
from fastcapce._rows.stream import Mapped
from fastcapce._rows.streamed import Streamed
from fastcapce._tables import pilot
from fastcapce._tables.cleaned import Block, Cleaned
from fastcapce._tables.encoding import Encoder, label_in, n_columns, tally_of
from fastcapce._tables.groups import Groups
from fastcapce._tables.products import Product
from fastcapce._tables.roles import Roles, resolve
from fastcapce._tables.streaming import clean_any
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
            yield from [variable] * n_columns(variable)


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
    coded = (_encode(Encoder(variables, outcome, own.weights), own, any_pilot) for own in cleaned)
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
        return variable.learn(partial(tally_of, table))
    return variable.learn(tally_of(table, variable))


def _encode(encoder: Encoder, table: Cleaned, any_pilot: bool) -> tuple[Part, list[Range]]:
    given = (*encoder.variables, encoder.outcome)
    for variable in given:
        for own in variable.variables if isinstance(variable, Product) else [variable]:
            own.check(tally_of(table, own))
    roles = {label_in(table.labels, own): own.role for own in given if isinstance(own, Variable)}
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
