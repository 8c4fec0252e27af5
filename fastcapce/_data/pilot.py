"""Choosing a large sample's pilot by the rows' values, so that any order of them gives the same."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastcapce._data.cleaning import Block, Cleaned
from fastcapce._data.streams import Add, each
from fastcapce._data.values import Labels, Tally
from fastcapce._moments.keys import FINEST, Census, KeyIndex, RowKeys, Ruler, scrambled
from fastcapce._moments.rows import Rows
from fastcapce._moments.shared_sums import SharedSums
from fastcapce._moments.source import PILOT_ROWS
from fastcapce._threads import for_each, spans
from fastcapce._types import Flags, Floats, Integers, Range
from fastcapce.kernels._hashing import Keys, n_different

_ROLES = ("treatment", "instrument", "covariate", "outcome")
_SPARE = 0.04  # Five standard deviations of the number of rows that chance draws.
_ROWS_AT_ONCE = 2**16
_MOST_DIFFERENT = 2**19  # Rows that a census tells apart, in 8 MB.
# A ticket's low bits are its lot. The others say which distinct row it is a copy of.
_LOT_BITS = np.uint64(48)
# Lots are drawn for m + 6√m + 20 copies of a row that needs m. One in 10⁹ then gets too few.
_SPARE_ROOTS, _SPARE_COPIES = 6, 20

Encode: TypeAlias = Callable[[Block], Rows]


@dataclass(frozen=True, eq=False)
class RowHashes:
    """Hashes the columns with some `labels`. A level is known by the rank of its count."""

    labels: tuple[str, ...]
    keys: RowKeys
    ranks: Mapping[str, Mapping[Any, int]]

    @classmethod
    def of_numbers(cls, table: Cleaned, salts: Mapping[str, int], *, coarse: bool) -> Self:
        """Hash some numeric columns, which their `salts` tell apart."""
        rulers = _rulers({label: table.ranges[label] for label in salts}, salts)
        keys = RowKeys.coarse(rulers, table.count) if coarse else RowKeys(rulers)
        return cls(tuple(salts), keys, {})

    @classmethod
    def of_all(cls, table: Cleaned) -> Self:
        """Hash every column. Each is told from the others by where its mean lies."""
        ranks = {label: _ranks(tally) for label, tally in table.tallies.items()}
        ranges = table.ranges | {label: (0.0, max(own.values())) for label, own in ranks.items()}
        ranges = {label: span for label, span in ranges.items() if Ruler.suits(span)}
        unsalted = cls(tuple(ranges), RowKeys(()), ranks)
        means = table.blocks.run(each(partial(_sums, unsalted))) / table.count
        salts = {
            label: abs(round((mean - low) / (high - low) * FINEST))
            for (label, (low, high)), mean in zip(ranges.items(), means, strict=True)
        }
        return cls(tuple(ranges), RowKeys(_rulers(ranges, salts)), ranks)

    def __call__(self, block: Block) -> Keys:
        """Return each row's key."""
        return self.keys(Rows(tuple(self.columns(block)), block.count))

    def columns(self, block: Block) -> list[NDArray[Any]]:
        """Return the columns that are hashed."""
        columns = []
        for label in self.labels:
            if isinstance(values := block.values[label], Labels):
                ranks = [self.ranks[label].get(level, 0) for level in values.levels]
                values = np.array(ranks, np.int16)[values.codes]
            columns.append(values)
        return columns


def _rulers(ranges: Mapping[str, Range], salts: Mapping[str, int]) -> tuple[Ruler, ...]:
    spans = enumerate(ranges.items())
    return tuple(Ruler(j, *span, salts[label]) for j, (label, span) in spans if Ruler.suits(span))


def _ranks(tally: Tally) -> dict[Any, int]:
    _, ranks = np.unique(tally.counts, return_inverse=True)
    return dict(zip(tally.levels, ranks.tolist(), strict=True))


def _sums(hashes: RowHashes, block: Block) -> Floats:
    return np.array([column.sum(dtype=np.float64) for column in hashes.columns(block)])


def choose_pilot(
    table: Cleaned, roles: Mapping[str, str], encode: Encode, shared: SharedSums | None
) -> Rows:
    """Return the rows with the least keys, or if rows repeat, a fair share of each one's copies.

    `roles` gives each variable's by its label. The outcome is left out of the keys if the others
    tell the rows apart, so that adding a control's effect to it changes nothing.
    """
    share = _share(table.count)
    fewest, most = ((1 + side * _SPARE) * share * table.count for side in (-1, 1))
    numeric = [label for label in roles if table.ranges.get(label, (0, 1)) != (0, 1)]
    for count in (len(_ROLES) - 1, len(_ROLES)):
        salts = {own: _ROLES.index(roles[own]) for own in numeric if roles[own] in _ROLES[:count]}
        hashes = RowHashes.of_numbers(table, salts, coarse=(without_outcome := count < len(_ROLES)))
        if not hashes.keys.rulers:
            continue
        rule = _Least(hashes, share, shared if without_outcome else None)
        drawn: _Drawn | None = table.blocks.run(partial(_draw, rule, encode))
        if drawn is not None and fewest < n_different(drawn.tickets) <= len(drawn.tickets) < most:
            return drawn.first(PILOT_ROWS)
    census: Census = table.blocks.run(partial(_count, hashes := RowHashes.of_all(table)))
    if not census.complete:
        return any_pilot(table, encode)
    return _drawn(table, _Quotas.of(hashes, *census.counted()), encode)


def any_pilot(table: Cleaned, encode: Encode) -> Rows:
    """Return rows that are drawn by lot. They are fair too, but follow the order of the rows."""
    return _drawn(table, _Least(None, _share(table.count)), encode)


def _drawn(table: Cleaned, rule: "_Rule", encode: Encode) -> Rows:
    drawn: _Drawn = table.blocks.run(partial(_draw, rule, encode))
    return drawn.first(PILOT_ROWS)


def _share(n_rows: int) -> float:
    return min((1 + _SPARE) * PILOT_ROWS / n_rows, 1.0)


class _Rule(Protocol):
    """Gives some rows tickets, and says which tickets are still in the running."""

    def offer(self, block: Block, start: int) -> tuple[Integers, Keys]:
        """Return the places in a block that have tickets, and those tickets."""

    def keeps(self, tickets: Keys) -> Flags:
        """Flag a bounded number of them."""


@dataclass(frozen=True, eq=False)
class _Least:
    """Draws about a `share` of the rows: those with the least `hashes`, or else lots."""

    hashes: RowHashes | None
    share: float
    shared: SharedSums | None = None  # With the fits of other outcomes, which hash alike.

    def offer(self, block: Block, start: int) -> tuple[Integers, Keys]:
        find = partial(self._below_share, block, start)
        return find() if self.shared is None else self.shared.once(find, "pilot", start)

    def _below_share(self, block: Block, start: int) -> tuple[Integers, Keys]:
        keys = _lots(block, start) if self.hashes is None else self.hashes(block)
        places = np.flatnonzero(keys <= np.uint64(min(int(self.share * 2**64), 2**64 - 1)))
        return places, keys[places]

    def keeps(self, tickets: Keys) -> Flags:
        return np.arange(len(tickets)) < 2 * PILOT_ROWS  # Any more are copies, and spoil the draw.


@dataclass(frozen=True, eq=False)
class _Quotas:
    """Draws so many copies of some `kinds` of row, by lot. Only a lot below its `bound` can win."""

    hashes: RowHashes
    kinds: KeyIndex
    quotas: Integers
    bounds: Keys

    @classmethod
    def of(cls, hashes: RowHashes, keys: Keys, counts: Integers) -> Self:
        """Take evenly spaced rows, as if all stood in the order of their keys."""
        ends = np.cumsum(counts)
        steps = (2 * np.arange(PILOT_ROWS) + 1) * ends[-1] // (2 * PILOT_ROWS)
        kinds, quotas = np.unique(np.searchsorted(ends, steps, side="right"), return_counts=True)
        shares = (quotas + _SPARE_ROOTS * np.sqrt(quotas) + _SPARE_COPIES) / counts[kinds]
        bounds = np.append(np.minimum(shares, 1.0), 0.0) * 2.0**_LOT_BITS
        return cls(hashes, KeyIndex(keys[kinds]), quotas, bounds.astype(np.uint64))

    def offer(self, block: Block, start: int) -> tuple[Integers, Keys]:
        kinds = self.kinds(self.hashes(block))
        lots = _lots(block, start) >> np.uint64(64) - _LOT_BITS
        places = np.flatnonzero(lots < self.bounds[kinds])
        return places, kinds[places].astype(np.uint64) << _LOT_BITS | lots[places]

    def keeps(self, tickets: Keys) -> Flags:
        kinds = (tickets[order := np.argsort(tickets)] >> _LOT_BITS).astype(np.int64)
        stops = np.cumsum(counts := np.bincount(kinds, minlength=len(self.quotas)))
        kept = np.empty(len(tickets), bool)
        kept[order] = np.arange(len(tickets)) < (stops - counts + self.quotas)[kinds]
        return kept


def _lots(block: Block, start: int) -> Keys:
    return scrambled(np.arange(start, start + block.count))


@dataclass
class _Drawn:
    """The `rows` that are in the running under a `rule`, in the order in which they came."""

    tickets: Keys
    rows: Rows
    rule: _Rule

    def __iadd__(self, other: Self) -> Self:
        tickets = np.concatenate([self.tickets, other.tickets])
        kept = np.flatnonzero(self.rule.keeps(tickets))
        self.tickets, self.rows = tickets[kept], Rows.joined([self.rows, other.rows]).take(kept)
        return self

    def first(self, count: int) -> Rows:
        """Put the rows in the order of their tickets, so that even their sums round alike."""
        return self.rows.take(np.argsort(self.tickets)[:count])


def _draw(
    rule: _Rule, encode: Encode, start: int, blocks: Iterable[Block], add: Add[_Drawn]
) -> None:
    for block in blocks:
        places, tickets = _offered(rule, block, start)
        if len(places):
            add(_Drawn(tickets, encode(block.take(places)), rule))
        start += block.count


def _offered(rule: _Rule, block: Block, start: int) -> tuple[Integers, Keys]:
    found: list[tuple[Integers, Keys]] = []

    def offer(span: slice) -> tuple[Integers, Keys]:
        places, tickets = rule.offer(block.take(span), start + span.start)
        return places + span.start, tickets

    def thin() -> None:
        places, tickets = map(np.concatenate, zip(*found, strict=True))
        kept = rule.keeps(tickets)
        found[:] = [(places[kept], tickets[kept])]

    def collect(offered: tuple[Integers, Keys]) -> None:
        found.append(offered)
        if sum(len(places) for places, _ in found) > _MOST_DIFFERENT:
            thin()

    for_each(offer, spans(block.count, _ROWS_AT_ONCE), collect)
    thin()
    return found[0]


def _count(hashes: RowHashes, _: int, blocks: Iterable[Block], add: Add[Census]) -> None:
    def count(block: Block) -> Census:
        return Census(hashes(block), _MOST_DIFFERENT)

    for block in blocks:
        for_each(count, list(map(block.take, spans(block.count, _ROWS_AT_ONCE))), add)
