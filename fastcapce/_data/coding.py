"""From cleaned columns to sources of the numeric rows that a fit sees."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastcapce import _checks
from fastcapce._data import pilot
from fastcapce._data.cleaning import Block, Cleaned
from fastcapce._data.formula import with_full_rank
from fastcapce._data.groups import Groups
from fastcapce._data.products import Product
from fastcapce._data.roles import IN_OUTCOME_DATA, Resolved, RoleArguments, resolve
from fastcapce._data.streaming import clean_any
from fastcapce._data.streams import Mapped, Streamed
from fastcapce._data.values import Labels, Tally
from fastcapce._data.variables import Variable
from fastcapce._moments.column_passes import Ranges
from fastcapce._moments.dependence import Clusters, Dependence
from fastcapce._moments.design import Sample, SamplingDesign
from fastcapce._moments.rows import Rows
from fastcapce._moments.shared_sums import SharedSums
from fastcapce._moments.source import PILOT_ROWS, InMemory, Source
from fastcapce._threads import spans
from fastcapce._types import BySample, Codes, Range
from fastcapce.kernels._levels import count_levels, sort_by_level

_CODED_BYTES = 2**25  # Of a streamed block's indicators and terms, at one time.
# A table of a sieve's features for so many clusters is far larger than the processor's cache.
_MANY_CLUSTERS = 2**14
_LARGEST_CLUSTER = 2**12  # Rows. A chunk must hold whole clusters.


def label_in(labels: Collection[str], variable: Variable) -> str:
    """Return the label that a variable has among a sample's, or would have."""
    return variable.label if variable.label in labels else variable.label + IN_OUTCOME_DATA


def tally_of(table: Cleaned, variable: Variable) -> Tally | None:
    """Return the tally of a variable, if a sample holds it as labels."""
    return table.tallies.get(label_in(table.labels, variable))


@dataclass(frozen=True, eq=False)
class Encoder:
    """Takes blocks to rows: the `variables`, then the codes of any effects, then the `outcome`."""

    variables: Sequence[Variable | Product]
    outcome: Variable | Product
    weights: str | None

    def __call__(self, block: Block) -> Rows:
        """Encode one block. Its numeric columns are not copied."""
        coded = [column for variable in self.variables for column in _columns(variable, block)]
        columns = (*coded, *block.effects, *_columns(self.outcome, block))
        weights = None if self.weights is None else np.asarray(block.values[self.weights])
        return Rows(columns, block.count, weights, block.clusters)

    def in_pieces(self, block: Block) -> Iterator[Rows]:
        """Encode a block a piece at a time, if it has many categories or terms."""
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
        return variable.encode(lambda own: block.values[label_in(block.values, own)])
    if (label := label_in(block.values, variable)) not in block.values:
        return [0.0] * len(variable.column_names)
    return variable.encode(block.values[label])


def _known_ranges(variable: Variable | Product, table: Cleaned) -> Sequence[Range | None]:
    unknown = [None] * n_columns(variable)
    if isinstance(variable, Product):
        return unknown
    if (label := label_in(table.labels, variable)) in table.tallies:
        levels = table.tallies[label].levels
        one_of_each = variable.encode(Labels(np.arange(len(levels)), levels, True))
        return [(float(column.min()), float(column.max())) for column in one_of_each]
    if label not in table.ranges:
        return [(0.0, 0.0)] * len(unknown)
    return [table.ranges[label]] if variable.levels is None else unknown


def n_columns(variable: Variable | Product) -> int:
    """Return the number of the rows' columns that a variable takes."""
    return 1 if isinstance(variable, Variable) and variable.coded else len(variable.column_names)


class Coded(NamedTuple):
    """All that a reader of tables hands on."""

    variables: list[Variable | Product]  # In the order of their columns.
    design: SamplingDesign
    ranges: BySample[list[Range]]  # Of each column; (0, 0) for one that the sample lacks.
    n_dropped: tuple[int, ...]
    n_singletons: tuple[int, ...]
    groups: tuple[Groups, ...]
    conditional: bool

    @property
    def queried(self) -> tuple[Variable, ...]:
        """The treatment and the covariates, which a query supplies."""
        roles = "treatment", "covariate"
        return tuple(v for v in self.variables if isinstance(v, Variable) and v.role in roles)

    @property
    def held(self) -> Iterator[Variable | Product]:
        """The variable that each of the rows' columns comes from."""
        for variable in self.variables:
            yield from [variable] * n_columns(variable)


def read_tables(roles: RoleArguments, equation: str, drop_missing: bool) -> Coded:
    """Find, check and code every column of a fit."""
    return code_tables(resolve(roles, equation), drop_missing)


def code_tables(
    resolved: Resolved,
    drop_missing: bool,
    per_covariate: int = 1,
    *,
    any_pilot: bool = False,
    shared: SharedSums | None = None,
) -> Coded:
    """Do so for columns that have been found.

    A conditional model has at least `per_covariate` features for each covariate's column. One that
    `any_pilot` suits is spared the choice of one.
    """
    found, unread, conditional = resolved
    cleaned = BySample([clean_any(columns, drop_missing) for columns in unread])
    *variables, outcome = with_full_rank([_learned(variable, cleaned) for variable in found])
    each = {"covariate": per_covariate if conditional else 1}
    width = sum(each.get(own.role, 1) * len(own.column_names) for own in (*variables, outcome))
    _checks.term_count("a model of the coded columns", width, "Use fewer columns or categories.")
    n_held = sum(table.count for table in cleaned if isinstance(table.blocks, Block))
    n_bytes = sum(own.bytes_per_row for own in variables) * n_held
    _checks.memory("coding the terms and categories", n_bytes, "Use fewer of them, or absorb some.")
    coded = (
        _encode(Encoder(variables, outcome, own.weights), own, any_pilot, shared) for own in cleaned
    )
    samples, ranges = zip(*coded, strict=True)
    effects = [Variable("absorb", name) for name, _ in cleaned.treatment.groups.absorbed]
    return Coded(
        [*variables, *effects, outcome],
        SamplingDesign(BySample(samples)),
        BySample(ranges),
        tuple(table.n_dropped for table in cleaned),
        tuple(table.n_singletons for table in cleaned),
        tuple(table.groups for table in cleaned),
        conditional,
    )


def _learned(variable: Variable | Product, tables: BySample[Cleaned]) -> Variable | Product:
    def learn(own: Variable) -> Variable:
        return own.learn(*(tally_of(table, own) for table in tables))

    return variable.learn(learn) if isinstance(variable, Product) else learn(variable)


def _encode(
    encoder: Encoder, table: Cleaned, any_pilot: bool, shared: SharedSums | None
) -> tuple[Sample, list[Range]]:
    given = (*encoder.variables, encoder.outcome)
    for variable in given:
        for own in variable.variables if isinstance(variable, Product) else [variable]:
            own.check(tally_of(table, own))
    roles = {label_in(table.labels, own): own.role for own in given if isinstance(own, Variable)}
    choose = partial(pilot.choose_pilot, table, roles, encoder, shared)
    source: Source
    if isinstance(table.blocks, Block):
        chosen = None if any_pilot or table.count <= PILOT_ROWS else choose()
        source = InMemory(rows := encoder(table.blocks), chosen)
        order = (
            _order_of_clusters(rows, table.dependence) if chosen and table.groups.absorbed else None
        )
        if order is not None:
            source = InMemory(rows.reordered(order), chosen, by_cluster=True)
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
    return Sample(source, table.dependence), ranges


def _order_of_clusters(rows: Rows, dependence: Dependence) -> Codes | None:
    """Return the order that keeps each cluster's rows together, if a panel is worth sorting.

    Its effects are then read in order, and its scores need no table of all the clusters.
    """
    if not isinstance(dependence, Clusters) or dependence.count < _MANY_CLUSTERS:
        return None
    counts = count_levels(codes := np.asarray(rows.clusters), dependence.count)
    return None if counts.max() > _LARGEST_CLUSTER else sort_by_level(codes, counts)


def _ranges(source: Source, known: Sequence[Range | None]) -> list[Range]:
    unknown = tuple(j for j, span in enumerate(known) if span is None)
    found: Iterator[Range] = iter(())
    if unknown:
        ends = source.run(Ranges(unknown))
        found = zip(ends.least.tolist(), ends.greatest.tolist(), strict=True)
    return [span or next(found) for span in known]
