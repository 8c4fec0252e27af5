"""One sample once its columns are checked, whether it is in memory or is streamed."""

from collections.abc import Sequence
from dataclasses import dataclass

from fastcapce._noise.dependence import Dependence
from fastcapce._rows.source import Sums
from fastcapce._rows.stream import Job, Stream
from fastcapce._tables.groups import Groups
from fastcapce._tables.values import Tally, Values
from fastcapce._threads import added
from fastcapce._types import Codes, Integers, Range


@dataclass(frozen=True, eq=False)
class Block:
    """Columns of one length with nothing missing, by label, and the rows' groups.

    A sample in memory is one block, and so a `Stream` of its own.
    """

    values: dict[str, Values]
    count: int
    clusters: Integers | None
    effects: Sequence[Codes]

    def take(self, index: Integers | slice) -> "Block":
        """Return the rows at `index`."""
        return Block(
            {label: own[index] for label, own in self.values.items()},
            len(range(self.count)[index] if isinstance(index, slice) else index),
            None if self.clusters is None else self.clusters[index],
            [own[index] for own in self.effects],
        )

    def run(self, job: Job["Block", Sums]) -> Sums:
        """Run a job on these rows alone."""
        return added(job, 0, [self])


@dataclass(frozen=True, eq=False)
class Cleaned:
    """A sample's usable rows, and what is known of them all."""

    blocks: Stream[Block]
    count: int
    ranges: dict[str, Range]  # For the numeric columns.
    tallies: dict[str, Tally]  # For the others.
    weights: str | None  # Their label.
    dependence: Dependence
    groups: Groups
    n_dropped: int
    n_singletons: int
    gathers: bool = True  # The dense solver may fetch all its rows.

    @property
    def labels(self) -> list[str]:
        """Those of the blocks' values."""
        return [*self.ranges, *self.tallies]
