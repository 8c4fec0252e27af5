"""A batch of rows as CSV, in which every name stays text to pandas and to a spreadsheet."""

import csv
import io
import re
from collections.abc import Sequence

from fastcapce.simulation._runner import Row

_MARK = "'"  # Before any text that could pass for a number, a gap, a date or a formula.
_MISREAD = re.compile(
    r"[\W\d]|\Z|(n/?a|nan|null|none|true|false|inf|infinity)\s*\Z"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W?\d+\Z",
    re.I,
)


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
