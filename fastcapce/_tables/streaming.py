"""Checking the columns of a lazy table, and finding the rows that can be used, in passes."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fastcapce._engines.choice import engine_of
from fastcapce._rows.census import Census
from fastcapce._rows.keys import KeyIndex
from fastcapce._rows.pairs import has_turn, n_turns
from fastcapce._rows.source import PILOT_ROWS
from fastcapce._rows.stream import Add, each
from fastcapce._tables.cleaned import Block, Cleaned
from fastcapce._tables.cleaning import clean, require_some_rows
from fastcapce._tables.decoding import Blocks
from fastcapce._tables.disguises import warn_if_blank
from fastcapce._tables.groups import Clustering, Groups, level_links, lone_levels, require_company
from fastcapce._tables.lazy import is_dask, one_table
from fastcapce._tables.roles import Unread
from fastcapce._tables.scans import Read, Scans
from fastcapce._tables.survey import Filter, Survey, survey
from fastcapce._threads import thread_count
from fastcapce._types import Integers

# A batch gives each thread several chunks, and takes some megabytes.
_CELLS_PER_THREAD, _FEWEST_THREADS = 2**20, 2


def clean_any(unread: Unread, drop: bool) -> Cleaned:
    """Clean a sample as it streams, if its columns are all one lazy table's; or else in memory."""
    found = one_table(list(unread.columns.values()))
    if found is None or (engine := engine_of(found[0])) is None:
        return clean(unread, drop)
    table, names = found[0], dict(zip(unread.columns, found[1], strict=True))
    # Units are often clusters too, and are then read once.
    grouping, firsts = unread.absorb | unread.clusters, dict[Any, str]()
    first = {label: firsts.setdefault(names[label], label) for label in names if label in grouping}
    read = {label: name for label, name in names.items() if first.get(label, label) == label}
    size = _CELLS_PER_THREAD * max(thread_count(), _FEWEST_THREADS) // len(read)
    scans = Scans(engine(table, list(dict.fromkeys(read.values())), size), read, [*firsts.values()])
    filtered = Filter(next(iter(unread.weights), None), {})
    seen: Survey = scans.run(partial(survey, filtered))
    require_some_rows(next(iter(names)), seen.flaws.n_rows)
    seen.require_one_kind(grouping)
    if seen.flaws.n_rows <= PILOT_ROWS:
        whole = scans.engine.joined(scans.run(each(_kept)))
        return clean(unread._replace(columns={own: whole[names[own]] for own in names}), drop)
    seen.flaws.refuse_for_fit(names, drop)
    seen.require_one_kind(names)
    for label in grouping:
        warn_if_blank(label, seen.blanks[first[label]], seen.count)
    cleaned = _clean(unread, Blocks.of(scans, filtered, seen, first, unread.absorb), seen)
    return replace(cleaned, gathers=is_dask(table))


def _clean(unread: Unread, blocks: Blocks, seen: Survey) -> Cleaned:
    """Drop the singletons, and find how the rows depend on each other."""
    n_usable, decoder = seen.count, blocks.decoder
    if lone := _lone_levels(blocks, seen):
        filtered = replace(decoder.filtered, lone=lone)
        seen = blocks.scans.run(partial(survey, filtered))
        require_company(n_usable - seen.count, n_usable, unread.absorb)
        blocks = Blocks.of(blocks.scans, filtered, seen, decoder.first, unread.absorb)
    sizes = {label: len(blocks.decoder.groups[own]) for label, own in decoder.first.items()}
    clustering = Clustering.checked({label: sizes[label] for label in unread.clusters})
    clustering, dependence = clustering.settled(partial(_count_cells, blocks, seen.count))
    return Cleaned(
        blocks.clustered(clustering),
        seen.count,
        seen.ranges,
        {label: seen.tally(label) for label in seen.levels},
        decoder.filtered.weights,
        dependence,
        Groups.of(unread, sizes),
        seen.flaws.n_missing,
        n_usable - seen.count,
    )


def _lone_levels(blocks: Blocks, seen: Survey) -> dict[str, KeyIndex]:
    """Return the levels that singletons leave empty. Only two effects or more need a pass."""
    labels = [blocks.decoder.first[label] for label in blocks.decoder.effects]
    counted = [seen.groups[label].counted() for label in labels]
    lone, sizes = [counts == 1 for _, counts in counted], [len(keys) for keys, _ in counted]
    if len(labels) > 1 and any(own.any() for own in lone):
        lone = lone_levels(sizes, blocks.run(partial(_link, sizes)))
    found = zip(labels, counted, lone, strict=True)
    return {label: KeyIndex(keys[own]) for label, (keys, _), own in found if own.any()}


def _link(sizes: Sequence[int], _: int, blocks: Iterable[Block], add: Add[Integers]) -> None:
    add(level_links(sizes, (block.effects for block in blocks)))


def _count_cells(blocks: Blocks, n_rows: int, clustering: Clustering) -> tuple[int, Integers]:
    fewer, more = clustering.ways.values()
    turns = n_turns(n_rows, (fewer.count, more.count), Census.BYTES_EACH)
    clustered = blocks.clustered(clustering)
    censuses = (clustered.run(each(partial(_cells, turns, turn))) for turn in range(turns))
    n_cells, shared = zip(*map(_count_and_repeats, censuses), strict=True)
    return sum(n_cells), np.sort(np.concatenate(shared))


def _cells(turns: int, turn: int, block: Block) -> Census:
    cells = np.asarray(block.clusters)
    return Census(cells[has_turn(cells, turns, turn)])


def _count_and_repeats(census: Census) -> tuple[int, Integers]:
    cells, counts = census.counted()
    return len(cells), cells[counts > 1]


def _kept(read: Read) -> list[Any]:
    return [read.batch]
