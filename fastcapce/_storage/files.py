"""Saved models: the record alone, in a file that is never trusted."""

from pathlib import Path
from typing import IO

from fastcapce._files import write_atomically
from fastcapce._storage import archive
from fastcapce._storage.integrity import check_fitted, check_record


def write(contents: archive.Contents, path: Path) -> None:
    """Write a model atomically, unless it holds something of the user's that is not data."""
    record, attachments = archive.pack(contents)
    for item in attachments:
        what = "your own functions as terms" if callable(item) else f"a {type(item).__name__}"
        raise ValueError(
            f"a model with {what} cannot be saved, because the file holds data and no code. Use "
            "monomial terms, or pickle the model."
        )
    write_atomically(path, record)


def read(file: IO[bytes]) -> archive.Contents:
    """Read a fitted model, and check that it is sound."""
    contents = archive.unpack(file, check=check_record)
    check_fitted(contents.fitted)
    return contents
