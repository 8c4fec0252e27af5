"""Saved models: a zip file of one JSON document and plain arrays. Loading runs no code.

In the document, a tuple, list, dict, array or record is an object with one key that names its
kind. Records are stored once each, by the names in `_RECORDS`, and may refer only to earlier ones.
Those names and their fields are the format: changing one needs a new version and a migration.
"""

import json
import os
import zipfile
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastcapce._bases.basis import Basis
from fastcapce._bases.families import Polynomials, Splines
from fastcapce._bases.features import Feature, Features
from fastcapce._bases.functions import Term
from fastcapce._bases.kernel_functions import GaussianKernel, PolynomialKernel, Sections
from fastcapce._estimators.base import Estimator
from fastcapce._estimators.baselines import NTSLS, PTSLS, KernelIV
from fastcapce._estimators.fitted import Fitted
from fastcapce._estimators.integrity import check_fitted, check_record
from fastcapce._estimators.parametric import ParametricCAPCE
from fastcapce._estimators.rkhs import RKHSCAPCE
from fastcapce._estimators.sieve import SieveCAPCE
from fastcapce._estimators.support import Sketch
from fastcapce._files import atomic_write
from fastcapce._inference.report import ChiSquaredTest, Diagnostics
from fastcapce._inference.uncertainty import Uncertainty
from fastcapce._sample.sample import Column
from fastcapce._sample.variables import Variable
from fastcapce._types import Floats
from fastcapce._version import __version__

FORMAT, VERSION = "fastcapce-model", 1
_DOCUMENT = "model.json"
_ESTIMATORS: dict[str, type[Estimator]] = {
    cls.__name__: cls for cls in (ParametricCAPCE, SieveCAPCE, RKHSCAPCE, PTSLS, NTSLS, KernelIV)
}
_RECORDS: dict[str, type] = {
    "basis": Basis,
    "chi-squared test": ChiSquaredTest,
    "column": Column,
    "diagnostics": Diagnostics,
    "feature": Feature,
    "features": Features,
    "fitted": Fitted,
    "gaussian kernel": GaussianKernel,
    "polynomial kernel": PolynomialKernel,
    "polynomials": Polynomials,
    "sections": Sections,
    "sketch": Sketch,
    "splines": Splines,
    "uncertainty": Uncertainty,
    "variable": Variable,
}
_NAMES = {cls: name for name, cls in _RECORDS.items()}


def save(model: Estimator, path: Path) -> None:
    """Write a fitted model."""
    if _ESTIMATORS.get(type(model).__name__) is not type(model):
        raise TypeError(f"a {type(model).__name__} is not one of fastcapce's classes. Use pickle.")
    encoder = _Encoder()
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "estimator": type(model).__name__,
        "parameters": encoder.encode(model.get_params()),
        "fitted": encoder.encode(model._fitted),
        "records": encoder.records,
    }
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document))
        for number, array in enumerate(encoder.arrays):
            archive.writestr(zipfile.ZipInfo(f"{number}.f8"), array.astype("<f8").tobytes())


def load(path: str | os.PathLike[str]) -> Estimator:
    """Read a model that `save` wrote. The file is data alone, so reading it runs no code.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Estimator
        A fitted estimator, of the class that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved model, or is from a later release's format.
    """
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                document = json.loads(_member(archive, _DOCUMENT))
                if document["format"] != FORMAT or document["version"] < 1:
                    raise ValueError("it is in another format")
                if document["version"] <= VERSION:
                    return _restore(document, archive)
        except Exception as error:  # Whatever a damaged file provokes, its cause is the same.
            raise ValueError(
                f"{path} is not a saved fastcapce model, or is damaged: {error}"
            ) from error
    raise ValueError(
        f"{path} has format version {document['version']}, which is newer than this release of "
        f"fastcapce reads (up to {VERSION}). Upgrade fastcapce."
    )


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    if archive.getinfo(name).compress_type != zipfile.ZIP_STORED:
        raise ValueError("it is compressed")  # A small file could otherwise fill the memory.
    return archive.read(name)


def _restore(document: dict[str, Any], archive: zipfile.ZipFile) -> Estimator:
    records: list[Any] = []

    def decode(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        [(kind, content)] = value.items()
        if kind == "record":
            return records[content]
        if kind == "array":
            data = _member(archive, f"{content[0]}.f8")
            return np.frombuffer(data, "<f8").reshape(content[1]).astype(np.float64)
        if kind == "dict":
            return {key: decode(item) for key, item in content.items()}
        return {"tuple": tuple, "list": list}[kind](map(decode, content))

    for name, content in document["records"]:
        records.append(check_record(_RECORDS[name](**decode(content))))
    model = _ESTIMATORS[document["estimator"]](**decode(document["parameters"]))
    model._check_options()
    model._state = check_fitted(decode(document["fitted"]))
    return model


class _Encoder:
    def __init__(self) -> None:
        self.records: list[tuple[str, Any]] = []
        self.arrays: list[Floats] = []
        self._numbers: dict[int, int] = {}

    def encode(self, value: Any) -> Any:
        if type(value) in _NAMES:
            if id(value) not in self._numbers:
                names = [f.name for f in fields(value)] if is_dataclass(value) else value._fields
                content = self.encode({name: getattr(value, name) for name in names})
                self._numbers[id(value)] = len(self.records)
                self.records.append((_NAMES[type(value)], content))
            return {"record": self._numbers[id(value)]}
        if isinstance(value, np.ndarray) and value.dtype == np.float64:
            self.arrays.append(value)
            return {"array": [len(self.arrays) - 1, value.shape]}
        if isinstance(value, np.ndarray | np.generic):
            return self.encode(value.tolist())
        if isinstance(value, tuple | list):
            return {"tuple" if isinstance(value, tuple) else "list": list(map(self.encode, value))}
        if isinstance(value, dict):
            return {"dict": {key: self.encode(item) for key, item in value.items()}}
        if isinstance(value, str | int | float | None):
            return value
        what = (
            "your own functions as terms"
            if isinstance(value, Term)
            else f"a {type(value).__name__}"
        )
        raise ValueError(
            f"a model with {what} cannot be saved, because the file holds data and no code. Use "
            "monomial terms, or pickle the model."
        )
