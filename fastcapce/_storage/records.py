"""A model's values as JSON and plain arrays.

In JSON, a tuple, list, dict, array, record or attachment is an object with one key that names its
kind. Records are stored once each, by the names in `RECORDS`, and may refer only to earlier ones.
Those names and their fields are the format: changing one needs a new version and a migration.
Versions 2 to 5 only added records, and fields whose defaults give older models their old answers.
From version 4, a symmetric matrix is stored as its lower triangle, row by row. From version 5 the
JSON is strict: a number that is not finite is a "float" of "inf", "-inf" or "nan".
An attachment is an object of the user's, such as a function, which only a pickle can carry.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np

from fastcapce._features.basis import Basis
from fastcapce._features.families import Polynomials, Splines
from fastcapce._features.products import Feature, Features
from fastcapce._inference.anderson_rubin import NullMoments
from fastcapce._inference.average import Average
from fastcapce._inference.caveats import Borrowed, Caveats
from fastcapce._inference.comparison import Comparison
from fastcapce._inference.influence import Influence
from fastcapce._inference.levels import Levels
from fastcapce._inference.report import ChiSquaredTest, Diagnostics
from fastcapce._inference.uncertainty import Uncertainty
from fastcapce._passes.cells import Cell
from fastcapce._results.fitted import Fitted
from fastcapce._results.sketch import Sketch
from fastcapce._rkhs.kernel_functions import GaussianKernel, PolynomialKernel
from fastcapce._rkhs.sections import Sections
from fastcapce._rows.columns import Column
from fastcapce._sample.base_levels import Swap
from fastcapce._tables.groups import Groups
from fastcapce._tables.variables import Variable
from fastcapce._terms.user_functions import CheckedFunction, Term, UserFunction

RECORDS: dict[str, type] = {
    "average": Average,
    "basis": Basis,
    "borrowed": Borrowed,
    "caveats": Caveats,
    "cell": Cell,
    "checked function": CheckedFunction,
    "chi-squared test": ChiSquaredTest,
    "column": Column,
    "comparison": Comparison,
    "diagnostics": Diagnostics,
    "feature": Feature,
    "features": Features,
    "fitted": Fitted,
    "gaussian kernel": GaussianKernel,
    "groups": Groups,
    "influence": Influence,
    "levels": Levels,
    "null moments": NullMoments,
    "polynomial kernel": PolynomialKernel,
    "polynomials": Polynomials,
    "sections": Sections,
    "sketch": Sketch,
    "splines": Splines,
    "swap": Swap,
    "term": Term,
    "uncertainty": Uncertainty,
    "user function": UserFunction,
    "variable": Variable,
}
_NAMES = {cls: name for name, cls in RECORDS.items()}
_PLAIN = (str, int, float, bool, type(None))


@dataclass(frozen=True)
class _Attached:
    value: Any


def verbatim(value: Any) -> Any:
    """Mark as an attachment each part of a value that would otherwise come back as another type."""
    if type(value) in (list, tuple):
        return type(value)(map(verbatim, value))
    if type(value) is dict and all(type(key) is str for key in value):
        return {key: verbatim(item) for key, item in value.items()}
    return value if type(value) in _PLAIN or type(value) in _NAMES else _Attached(value)


class Encoder:
    """Takes values to JSON, and gathers the records, arrays and attachments that it refers to."""

    def __init__(self) -> None:
        self.records: list[tuple[str, Any]] = []
        self.arrays: list[bytes] = []
        self.attachments: list[Any] = []
        self._numbers: dict[int, int] = {}

    def encode(self, value: Any) -> Any:
        """Return the JSON of one value."""
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(float(value))}
        if type(value) in _PLAIN:
            return value
        if type(value) in _NAMES:
            return {"record": self._record(value)}
        if callable(value):
            return self._attach(value)
        if isinstance(value, np.ndarray) and value.dtype == np.float64:
            if value.ndim == 2 and value.flags.c_contiguous and np.array_equal(value, value.T):
                return {"symmetric": self.encode(value[np.tril_indices(len(value))])}
            self.arrays.append(value.astype("<f8").tobytes())
            # BLAS rounds by the order in memory, so a model needs it back to give the same bits.
            order = ["F"] if np.isfortran(value) else []
            return {"array": [len(self.arrays) - 1, value.shape, *order]}
        if isinstance(value, np.ndarray | np.generic):
            return self.encode(value.tolist())
        if isinstance(value, tuple | list):
            return {"tuple" if isinstance(value, tuple) else "list": list(map(self.encode, value))}
        if isinstance(value, dict):
            return {"dict": {key: self.encode(item) for key, item in value.items()}}
        if isinstance(value, _PLAIN):
            return value
        return self._attach(value.value if isinstance(value, _Attached) else value)

    def _record(self, value: Any) -> int:
        if id(value) not in self._numbers:
            names = [f.name for f in fields(value)] if is_dataclass(value) else value._fields
            content = self.encode({name: getattr(value, name) for name in names})
            self._numbers[id(value)] = len(self.records)
            self.records.append((_NAMES[type(value)], content))
        return self._numbers[id(value)]

    def _attach(self, value: Any) -> dict[str, int]:
        self.attachments.append(value)
        return {"attachment": len(self.attachments) - 1}


class Decoder:
    """Takes JSON back to values, given a way to read each array's bytes by its number."""

    def __init__(self, read_array: Callable[[int], bytes], attachments: Sequence[Any]) -> None:
        self.read_array, self.attachments = read_array, attachments
        self.records: list[Any] = []

    def add_record(self, name: str, content: Any) -> Any:
        """Build the next record, and return it."""
        self.records.append(record := RECORDS[name](**self.decode(content)))
        return record

    def decode(self, value: Any) -> Any:
        """Return the value of some JSON."""
        if not isinstance(value, dict):
            return value
        [(kind, content)] = value.items()
        if kind == "float":
            return float(content)
        if kind == "record":
            return self.records[content]
        if kind == "attachment":
            return self.attachments[content]
        if kind == "array":
            number, shape, *order = content
            array = np.frombuffer(self.read_array(number), "<f8").reshape(shape)
            return array.astype(np.float64, *order)
        if kind == "symmetric":
            triangle = self.decode(content).reshape(-1)
            matrix = np.empty((math.isqrt(2 * len(triangle)),) * 2)
            lower = np.tril_indices(len(matrix))
            matrix[lower] = matrix.T[lower] = triangle
            return matrix
        if kind == "dict":
            return {key: self.decode(item) for key, item in content.items()}
        return {"tuple": tuple, "list": list}[kind](map(self.decode, content))
