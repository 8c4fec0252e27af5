"""A study's store: a directory with `study.json`, and one CSV file for each finished batch.

Files are written atomically and never changed. A batch's name ends in the start of the SHA-256 of
its bytes, so a file that was edited or cut short is refused, never misread.

A study that adds to the manifest, or fits an estimator again, makes a new revision of it. Each
revision is a file that only one writer can create, and `study.json` is a copy of the last. A
batch's name has the revision that it was written under, which sets earlier rows apart.
"""

import csv
import hashlib
import io
import json
import math
import os
import re
import time
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastcapce._files import write_atomically, write_once
from fastcapce.simulation._identity import (
    FORMAT,
    VERSION,
    Manifest,
    conflicts,
    first_manifest,
    grown,
    migrated,
)
from fastcapce.simulation._rows import COLUMNS, Ledger, Row, plain_value
from fastcapce.simulation._runner import Work

if TYPE_CHECKING:
    import pandas

_MANIFEST, _REVISION = "study.json", ".revision-{}.json"
_BATCH = re.compile(r"rows-r(\d+)-")
_SETTLING_SECONDS = 0.5
_IDENTITY = {
    "written_by": str,
    "seed": int,
    "test_size": int,
    "alpha": float,
    "sizes": list,
    "designs": dict,
    "estimators": dict,
}
_SINCE_VERSION_3 = {"revision": int, "targets": dict}

_MARK = "'"  # Before any text that could pass for a number, a gap, a date or a formula.
_MISREAD = re.compile(
    r"[\W\d]|\Z|(n/?a|nan|null|none|true|false|inf|infinity)\s*\Z"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W?\d+\Z",
    re.I,
)


class Store:
    """An open store, with the `manifest` that its rows are read and written under."""

    manifest: Manifest

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    def claim(self, work: Work, sizes: Sequence[int], redo: Collection[str]) -> None:
        """Start a store, or check that a study may add to it. An old one is not yet changed."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"the store {self.path} is a file, and must be a directory.")
        self.path.mkdir(parents=True, exist_ok=True)
        if not self._batches() and not (self.path / _MANIFEST).exists():
            write_once(self.path / _MANIFEST, _as_json(first_manifest(work, sizes)))
        self._stored = self.latest()
        if found := conflicts(self._stored, work, redo):
            raise ValueError(
                f"the store {self.path} belongs to a different study: {' Also, '.join(found)}"
            )
        self.manifest = grown(self._stored, work, sizes, redo)

    def commit(self) -> bool:
        """Record what the claim adds. Return False if another study changed the store first."""
        if self.manifest != self._stored:
            self.manifest["revision"] += 1
            content = _as_json(self.manifest)
            write_once(path := self.path / _REVISION.format(self.manifest["revision"]), content)
            if _settled(path) != content:
                return False
        # Also after a study that was killed between these two writes.
        if self._read_manifest(_MANIFEST)["revision"] < self.manifest["revision"]:
            write_atomically(self.path / _MANIFEST, _as_json(self.manifest))
        return True

    def latest(self) -> Manifest:
        """Return the last revision of the manifest."""
        manifest = self._read_manifest(_MANIFEST)
        while (self.path / (name := _REVISION.format(manifest["revision"] + 1))).exists():
            manifest = self._read_manifest(name)
        return manifest

    def _read_manifest(self, name: str) -> Manifest:
        try:
            manifest = json.loads(_settled(self.path / name))
            sound = manifest["format"] == FORMAT and manifest["version"] >= 1
            newer = sound and manifest["version"] > VERSION
            kinds = _IDENTITY | (_SINCE_VERSION_3 if manifest["version"] >= 3 else {})
            sound = sound and all(isinstance(manifest.get(k), kind) for k, kind in kinds.items())
        except (FileNotFoundError, KeyError, TypeError, ValueError):
            sound = newer = False
        if newer:
            raise ValueError(
                f"the store {self.path} has a newer format than {VERSION}. Upgrade fastcapce."
            )
        if not sound:
            raise ValueError(f"{self.path} is not a study's store: {name} is missing or damaged.")
        return migrated(manifest)

    def write(self, rows: Sequence[Row]) -> None:
        """Add a batch."""
        content = encode(rows)
        write_atomically(self.path / _file_name(content, self.manifest["revision"]), content)

    def read(self) -> Iterator[list[Row]]:
        """Yield the stored batches, without the rows of estimators that were fitted again since."""
        since = {name: own["since"] for name, own in self.manifest["estimators"].items()}
        for path in self._batches():
            match = _BATCH.match(path.name)
            content, revision = path.read_bytes(), int(match[1]) if match else 0
            if path.name != _file_name(content, revision):
                raise ValueError(
                    f"{path} was changed or cut short after it was written. Restore it, or remove "
                    "it to run its fits again."
                )
            if revision <= self.manifest["revision"]:
                rows = decode(content, self.manifest["written_by"])
                yield [row for row in rows if revision >= since.get(row.estimator, 0)]
            elif revision > self.latest()["revision"]:  # Or else another study has just added it.
                raise ValueError(
                    f"{path} is newer than {_MANIFEST}. Restore the {_MANIFEST} that goes with it."
                )

    def _batches(self) -> list[Path]:
        return sorted(self.path.glob("rows-*.csv"))


def read_store(path: str | os.PathLike[str]) -> "pandas.DataFrame":
    """Return every row in a store, whether or not its study has finished.

    Parameters
    ----------
    path : str or path
        The `store` of `Study.run`.

    Returns
    -------
    pandas.DataFrame
        With the columns that `Study.run` gives.
    """
    store = Store(path)
    store.manifest = known = store.latest()
    targets = {name: own["fields"] for name, own in known["targets"].items()}
    ledger = Ledger(known["designs"], known["estimators"], known["sizes"], math.inf, targets)
    for rows in store.read():
        ledger.add(rows)
    return ledger.table()


def _settled(path: Path) -> bytes:
    """Read a manifest. Without hard links, another writer's is empty for a moment."""
    if not path.stat().st_size:
        time.sleep(_SETTLING_SECONDS)
    return path.read_bytes()


def _as_json(manifest: Manifest) -> bytes:
    return json.dumps(manifest, indent=1).encode()


def _file_name(content: bytes, revision: int) -> str:
    return f"rows-{f'r{revision}-' * bool(revision)}{hashlib.sha256(content).hexdigest()[:24]}.csv"


def encode(rows: Sequence[Row]) -> bytes:
    """Return the file's content, for rows of one design. A target that a row lacks is blank."""
    targets = list(dict.fromkeys(name for row in rows for name in row.targets))
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow([COLUMNS[0], *rows[0].parameters, *COLUMNS[1:], *targets])
    for design, estimator, *numbers, error, release, parameters, found in rows:
        names = _marked(design), *map(_spelled, parameters.values()), _marked(estimator)
        writer.writerow(
            [*names, *numbers, error and _marked(error), release, *map(found.get, targets)]
        )
    return text.getvalue().encode()


def decode(content: bytes, first_release: str) -> Iterator[Row]:
    """Read a file. One of version 1 marks no text, and is taken to be of the `first_release`."""
    header, *lines = csv.reader(io.StringIO(content.decode(), newline=""))
    start = header.index("estimator")
    mark, end = _MARK * ("release" in header), start + len(COLUMNS) - 1
    for line in lines:
        name, n, run, mse, coverage, width, seconds, count, error, *release = line[start:end]
        yield Row(
            line[0].removeprefix(mark),
            name.removeprefix(mark),
            int(n),
            int(run),
            float(mse),
            float(coverage),
            float(width),
            float(seconds),
            int(count),
            error.removeprefix(mark) or None,
            release[0] if release else first_release,
            {header[i]: _unspelled(line[i]) for i in range(1, start)},
            {header[i]: float(line[i]) for i in range(end, len(line)) if line[i]},
        )


def _marked(text: str) -> str:
    return _MARK + text if _MISREAD.match(text) else text


def _spelled(value: Any) -> str:
    """Write a parameter as text, or else as JSON, which no unmarked text can pass for."""
    return _marked(value) if isinstance(value, str) and value.isprintable() else json.dumps(value)


@lru_cache(maxsize=1024)
def _unspelled(cell: str) -> Any:
    if cell.startswith(_MARK) or not _MISREAD.match(cell):
        return cell.removeprefix(_MARK)
    return plain_value("", json.loads(cell))
