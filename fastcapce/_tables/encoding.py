"""From blocks of cleaned columns to the numeric rows that a fit sees."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastcapce._rows.rows import Rows
from fastcapce._tables.cleaned import Block, Cleaned
from fastcapce._tables.products import Product
from fastcapce._tables.roles import IN_OUTCOME_DATA
from fastcapce._tables.values import Labels, Tally
from fastcapce._tables.variables import Variable
from fastcapce._threads import spans
from fastcapce._types import Range

_CODED_BYTES = 2**25  # Of a streamed block's indicators and terms, at one time.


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
