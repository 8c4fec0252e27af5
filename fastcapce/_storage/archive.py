"""The versioned record of a model: a zip of one JSON document and plain arrays, with no code."""

import io
import json
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any, NamedTuple, TypeVar

from fastcapce._results.fitted import Fitted
from fastcapce._storage.budget import require_proportionate
from fastcapce._storage.records import Decoder, Encoder
from fastcapce._version import __version__

FORMAT, VERSION = "fastcapce-model", 5
_DOCUMENT = "model.json"

_Class = TypeVar("_Class", bound=type)
# The library's estimators, by their names in the format. They enter themselves, from above.
ESTIMATORS: dict[str, Any] = {}


class Contents(NamedTuple):
    """All that is stored of a model. A user's own class has no name in the format."""

    estimator: str | None
    parameters: dict[str, Any]
    fitted: Fitted | None


class _NewerFormatError(Exception):
    """A record has a later version than this release knows."""


def storable(cls: _Class) -> _Class:
    """Enter an estimator in the format, under its name."""
    ESTIMATORS[cls.__name__] = cls
    return cls


def name_of(model: object) -> str | None:
    """Return the name of a model's class in the format, if it has one."""
    name = type(model).__name__
    return name if ESTIMATORS.get(name) is type(model) else None


def pack(contents: Contents) -> tuple[bytes, list[Any]]:
    """Return the record, and the user's objects that it refers to and cannot hold."""
    encoder, file = Encoder(), io.BytesIO()
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "estimator": contents.estimator,
        "parameters": encoder.encode(contents.parameters),
        "fitted": encoder.encode(contents.fitted),
        "records": encoder.records,
    }
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document, allow_nan=False))
        for number, array in enumerate(encoder.arrays):
            archive.writestr(zipfile.ZipInfo(f"{number}.f8"), array)
    return file.getvalue(), encoder.attachments


def unpack(
    file: IO[bytes], attachments: Sequence[Any] = (), check: Callable[[Any], None] | None = None
) -> Contents:
    """Read what `pack` wrote.

    A file that is not trusted comes with a `check`, which each record must pass before any other
    is built on it. It may also cost no more than its size warrants.
    """
    n_bytes = file.seek(0, io.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        document = json.loads(_member(archive, _DOCUMENT))
        if document["format"] != FORMAT or document["version"] < 1:
            raise ValueError("it is in another format")
        if not document["version"] <= VERSION:
            raise _NewerFormatError(document["version"])
        if check is not None:
            require_proportionate(document, n_bytes)
        decoder = Decoder(lambda number: _member(archive, f"{number}.f8"), attachments)
        for name, content in document["records"]:
            record = decoder.add_record(name, content)
            if check is not None:
                check(record)
        parameters, fitted = map(decoder.decode, (document["parameters"], document["fitted"]))
    return Contents(document["estimator"], parameters, fitted)


@contextmanager
def reading(label: object) -> Iterator[None]:
    """Turn any failure to read a model into a ValueError that names it and gives the cause."""
    try:
        yield
    except _NewerFormatError as version:
        raise ValueError(
            f"{label} has format version {version}, which is newer than this release of "
            f"fastcapce reads (up to {VERSION}). Upgrade fastcapce."
        ) from None
    except Exception as error:  # Whatever a damaged file provokes, its cause is the same.
        raise ValueError(
            f"{label} is not a saved fastcapce model, or is damaged: {error}"
        ) from error


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    if archive.getinfo(name).compress_type != zipfile.ZIP_STORED:
        raise ValueError("it is compressed")  # A small file could otherwise fill the memory.
    return archive.read(name)
