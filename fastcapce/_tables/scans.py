"""Reading a lazy table again and again, and making sure that it stays the same."""

import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self, cast

import numpy as np

from fastcapce._engines.engine import Batch, Engine
from fastcapce._progress import progress
from fastcapce._rows.keys import uniform
from fastcapce._rows.source import Sums
from fastcapce._rows.stream import Add, Job, Signed
from fastcapce._tables.identifiers import keys_of, read_identifiers
from fastcapce._tables.values import Labels, Values, missing_rows, read_values
from fastcapce._threads import Total
from fastcapce._types import Floats
from fastcapce.kernels._hashing import Keys, add_checks
from fastcapce.kernels._jit import frozen

# Sums in another order differ by rounding, and so do columns that an engine computes in parallel.
# This share of their size allows for both, and still shows one changed value among 10¹⁰.
_ROUNDING, _ROUNDINGS_OF_A_VALUE = 1e-11, 4


class Read(NamedTuple):
    """A `batch`, its `values` by label, and the `keys` of its identifiers."""

    batch: Batch
    values: dict[str, Values]
    keys: dict[str, Keys]


@dataclass
class _Checksum:
    """Sums that follow any value and which row it is in, but not the order of the rows."""

    n_rows: int
    sums: Floats  # Shape (columns, 2).
    slack: Floats

    @classmethod
    def of(cls, read: Read) -> Self:
        running, found, rounding = np.zeros(len(read.batch)), [], _ROUNDING
        for label, values in read.values.items():
            if label in read.keys or isinstance(values, Labels):
                keys = read.keys[label] if label in read.keys else keys_of(values)
                values = np.where(missing_rows(values), np.nan, uniform(keys))
            if values.dtype.kind == "f":
                rounding = max(rounding, _ROUNDINGS_OF_A_VALUE * float(np.finfo(values.dtype).eps))
            found.append(add_checks(frozen(values), running))
        sums, sizes = np.hsplit(np.array(found), 2)
        return cls(len(running), sums, rounding * sizes)

    def __iadd__(self, other: Self) -> Self:
        with np.errstate(all="ignore"):  # Values too large to multiply are refused in good time.
            self.sums += other.sums
            self.slack += other.slack
        self.n_rows += other.n_rows
        return self

    def differences(self, other: Self) -> list[int]:
        """Return the columns whose own sums differ, or else those whose products do."""
        with np.errstate(all="ignore"):
            own, paired = (abs(self.sums - other.sums) > np.maximum(self.slack, other.slack)).T
        return list(np.flatnonzero(own if own.any() else paired))


@dataclass(frozen=True)
class _Reader:
    names: Mapping[str, Any]
    identifiers: Collection[str]

    def __call__(
        self, job: Job[Read, Sums], share: int, batches: Iterable[Batch], add: Add[Signed]
    ) -> None:
        total, zeros = Total[Sums](), np.zeros((len(self.names), 2))
        signed = Signed(total, _Checksum(0, zeros, zeros.copy()))

        def reads() -> Iterator[Read]:
            for read in map(self._read, batches):
                signed.signature += _Checksum.of(read)
                yield read

        job(share, reads(), total.add)
        add(signed)

    def _read(self, batch: Batch) -> Read:
        values, keys = {}, {}
        for label, name in self.names.items():
            if label in self.identifiers:
                values[label], keys[label] = read_identifiers(label, batch[name])
            else:
                values[label] = read_values(label, batch[name])
        return Read(batch, values, keys)


class Scans:
    """Runs jobs on an `engine`'s columns, given their `names` by label."""

    def __init__(
        self, engine: Engine, names: Mapping[str, Any], identifiers: Collection[str]
    ) -> None:
        self.engine, self._reader = engine, _Reader(names, identifiers)
        self._first: _Checksum | None = None
        self._count, self._began = 0, time.monotonic()

    def run(self, job: Job[Read, Sums]) -> Sums:
        """Read the table once more, and raise if it is not as it first was."""
        self._count += 1
        n_rows, waited = self._first.n_rows if self._first else None, time.monotonic() - self._began
        with progress(f"pass {self._count}", n_rows, "row", waited=waited) as advance:
            signed: Signed = self.engine.run(partial(self._reader, job), advance)
        first = self._first = self._first or signed.signature
        if signed.signature.n_rows != first.n_rows:
            raise changed(f"it had {first.n_rows:,} rows, and now has {signed.signature.n_rows:,}")
        if columns := first.differences(signed.signature):
            raise changed(f"{list(self._reader.names)[columns[0]]} has other values")
        return cast(Sums, signed.total.sums)


def changed(how: str) -> ValueError:
    """Return the error for a table that is not what it was in an earlier pass."""
    return ValueError(
        f"the table changed between two passes of the fit: {how}. If it is being written to, or "
        "its query draws at random or can be read only once, write it to files first."
    )
