"""A study's store: a directory with `study.json`, and one CSV file for each finished batch.

Files are written atomically and never changed. A batch's name ends in the start of the SHA-256 of
its bytes, so a file that was edited or cut short is refused, never misread.
"""

import csv
import hashlib
import io
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastcapce._files import atomic_write
from fastcapce._version import __version__
from fastcapce.simulation._identity import differences
from fastcapce.simulation._ledger import Ledger
from fastcapce.simulation._runner import Row

if TYPE_CHECKING:
    import pandas

FORMAT, VERSION = "fastcapce-study", 1
_MANIFEST = "study.json"
_IDENTITY = {
    "seed": int,
    "test_size": int,
    "alpha": float,
    "sizes": list,
    "designs": dict,
    "estimators": dict,
}


class Store:
    """An open store."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    def claim(self, identity: dict[str, Any]) -> None:
        """Start a store for a study, or check that an existing one is that study's."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"the store {self.path} is a file, and must be a directory.")
        self.path.mkdir(parents=True, exist_ok=True)
        if not (self.path / _MANIFEST).exists() and not self._batches():
            manifest = {"format": FORMAT, "version": VERSION, "written_by": __version__, **identity}
            with atomic_write(self.path / _MANIFEST) as file:
                file.write(json.dumps(manifest, indent=1).encode())
        if found := differences(self.identity(), identity):
            raise ValueError(
                f"the store {self.path} belongs to a different study: {'; '.join(found)}. Only the "
                "number of runs may change; use a new directory."
            )

    def identity(self) -> dict[str, Any]:
        """Return the description of the study that the store belongs to."""
        path = self.path / _MANIFEST
        try:
            manifest = json.loads(path.read_bytes())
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
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([Row._fields, *rows])
        content = text.getvalue().encode()
        with atomic_write(self.path / _file_name(content)) as file:
            file.write(content)

    def read(self) -> Iterator[list[Row]]:
        """Yield the stored batches."""
        for path in self._batches():
            content = path.read_bytes()
            if path.name != _file_name(content):
                raise ValueError(
                    f"{path} was changed or cut short after it was written. Restore it, or remove "
                    "it to run its fits again."
                )
            _, *lines = csv.reader(io.StringIO(content.decode(), newline=""))
            yield [
                Row(
                    design,
                    name,
                    int(n),
                    int(run),
                    float(mse),
                    float(cover),
                    float(width),
                    float(time),
                    int(count),
                    error or None,
                )
                for design, name, n, run, mse, cover, width, time, count, error in lines
            ]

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


def _file_name(content: bytes) -> str:
    return f"rows-{hashlib.sha256(content).hexdigest()[:24]}.csv"
