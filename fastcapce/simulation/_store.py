"""A study's store: a directory with `study.json`, and one CSV file for each finished batch.

Files are written atomically and never changed. A batch's name ends in the start of the SHA-256 of
its bytes, so a file that was edited or cut short is refused, never misread.
"""

import csv
import hashlib
import io
import json
import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastcapce import _version
from fastcapce._files import write_atomically, write_once
from fastcapce.simulation._identity import differences
from fastcapce.simulation._runner import Ledger, Row

if TYPE_CHECKING:
    import pandas

FORMAT, VERSION = "fastcapce-study", 2
_MANIFEST, _UPGRADED = "study.json", ".study-2.json"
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

_MARK = "'"  # Before any text that could pass for a number, a gap, a date or a formula.
_MISREAD = re.compile(
    r"[\W\d]|\Z|(n/?a|nan|null|none|true|false|inf|infinity)\s*\Z"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W?\d+\Z",
    re.I,
)


class Store:
    """An open store."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._upgrade: dict[str, Any] | None = None  # The manifest that an old store will get.

    def claim(self, identity_for: Callable[[int], dict[str, Any]]) -> None:
        """Start a store, or check that it is the study's, given its identity in each version."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"the store {self.path} is a file, and must be a directory.")
        identity = identity_for(VERSION)
        header = {"format": FORMAT, "version": VERSION, "written_by": _version.__version__}
        self.path.mkdir(parents=True, exist_ok=True)
        if not self._batches() and not (self.path / _MANIFEST).exists():
            write_once(self.path / _MANIFEST, _as_json(header | identity))
        stored = self.identity()
        if stored["version"] < VERSION:
            self._upgrade = header | {"written_by": stored["written_by"]} | identity
            identity = identity_for(stored["version"])
        self._require_same(stored, identity)

    def identity(self, name: str = _MANIFEST) -> dict[str, Any]:
        """Return the description of the study that the store belongs to."""
        try:
            manifest = json.loads(_settled(self.path / name))
            sound = manifest["format"] == FORMAT and manifest["version"] >= 1
            newer = sound and manifest["version"] > VERSION
            sound = sound and all(
                isinstance(manifest.get(k), kind) for k, kind in _IDENTITY.items()
            )
        except (FileNotFoundError, KeyError, TypeError, ValueError):
            sound = newer = False
        if newer:
            raise ValueError(
                f"the store {self.path} has a newer format than {VERSION}. Upgrade fastcapce."
            )
        if not sound:
            raise ValueError(
                f"{self.path} is not a study's store: {_MANIFEST} is missing or damaged."
            )
        return dict(manifest)

    def write(self, rows: Sequence[Row]) -> None:
        """Add a batch."""
        if self._upgrade is not None:  # Only now, so that a finished store may be read-only.
            # Two studies may look the same to version 1, and only one of them may go on.
            write_once(self.path / _UPGRADED, content := _as_json(self._upgrade))
            self._require_same(self.identity(_UPGRADED), self._upgrade)
            write_atomically(self.path / _MANIFEST, content)
            self._upgrade = None
        content = encode(rows)
        write_atomically(self.path / _file_name(content), content)

    def read(self) -> Iterator[list[Row]]:
        """Yield the stored batches."""
        first_release = self.identity()["written_by"]
        for path in self._batches():
            content = path.read_bytes()
            if path.name != _file_name(content):
                raise ValueError(
                    f"{path} was changed or cut short after it was written. Restore it, or remove "
                    "it to run its fits again."
                )
            yield decode(content, first_release)

    def _require_same(self, stored: dict[str, Any], identity: dict[str, Any]) -> None:
        if found := differences(stored, identity):
            raise ValueError(
                f"the store {self.path} belongs to a different study: {'; '.join(found)}. Only the "
                "number of runs may change; use a new directory."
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
    identity = store.identity()
    batches = list(store.read())
    runs = max((row.run + 1 for rows in batches for row in rows), default=0)
    ledger = Ledger(
        list(identity["designs"]), list(identity["estimators"]), identity["sizes"], runs
    )
    for rows in batches:
        ledger.add(rows)
    return ledger.table()


def _settled(path: Path) -> bytes:
    """Read a manifest. Without hard links, another writer's is empty for a moment."""
    if not path.stat().st_size:
        time.sleep(_SETTLING_SECONDS)
    return path.read_bytes()


def _as_json(manifest: dict[str, Any]) -> bytes:
    return json.dumps(manifest, indent=1).encode()


def _file_name(content: bytes) -> str:
    return f"rows-{hashlib.sha256(content).hexdigest()[:24]}.csv"


def encode(rows: Sequence[Row]) -> bytes:
    """Return the file's content."""
    text = io.StringIO()
    marked = (
        row._replace(
            design=_marked(row.design),
            estimator=_marked(row.estimator),
            error=row.error and _marked(row.error),
        )
        for row in rows
    )
    csv.writer(text, lineterminator="\n").writerows([Row._fields, *marked])
    return text.getvalue().encode()


def decode(content: bytes, first_release: str) -> list[Row]:
    """Read a file. One of version 1 marks no text, and is taken to be of the `first_release`."""
    rows = []
    for line in csv.DictReader(io.StringIO(content.decode(), newline="")):
        mark = _MARK * ("release" in line)
        design, name, error = (line[k].removeprefix(mark) for k in ("design", "estimator", "error"))
        n, run, count = (int(line[key]) for key in ("n", "run", "warnings"))
        mse, cover, width, time = (float(line[k]) for k in ("mse", "coverage", "width", "seconds"))
        release = line.get("release", first_release)
        rows.append(
            Row(design, name, n, run, mse, cover, width, time, count, error or None, release)
        )
    return rows


def _marked(text: str) -> str:
    return _MARK + text if _MISREAD.match(text) else text
