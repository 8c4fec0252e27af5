"""The private names that old pickles hold, and what each is now.

Release 0.1.0 pickled a model as its private objects. Pickles of public objects, such as a `Term`
or a `Diagnostics`, always name the private module that defines them. Whoever moves one adds a line.
"""

import io
import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from typing import Any

from fastcapce._estimators.base import load
from fastcapce._features.basis import Basis
from fastcapce._features.families import Polynomials, Splines
from fastcapce._features.products import Feature, Features
from fastcapce._results.answers import NotFittedError
from fastcapce._results.fitted import Fitted
from fastcapce._results.sketch import FirstStageCurve, Sketch, Support
from fastcapce._results.summary import Summary
from fastcapce._rkhs.kernel_functions import GaussianKernel, PolynomialKernel
from fastcapce._rkhs.sections import Sections
from fastcapce._rows.columns import Column
from fastcapce._storage import archive
from fastcapce._tables.variables import Variable
from fastcapce._terms.user_functions import CheckedFunction, Term, UserFunction


class _UnversionedFit(Fitted):
    """Becomes a `Fitted` by way of the record, which leaves the old objects' caches behind."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("diagnostics", None)
        record, attachments = archive.pack(archive.Contents(None, {}, Fitted(**state)))
        vars(self).update(vars(archive.unpack(io.BytesIO(record), attachments).fitted))
        object.__setattr__(self, "__class__", Fitted)


_MOVED: dict[str, object] = {
    "_bases.basis.Basis": Basis,
    "_bases.families.Polynomials": Polynomials,
    "_bases.families.Splines": Splines,
    "_bases.features.Feature": Feature,
    "_bases.features.Features": Features,
    "_bases.functions.Term": Term,
    "_bases.functions.UserFunction": UserFunction,
    "_bases.functions._Bound": CheckedFunction,
    "_bases.kernel_functions.GaussianKernel": GaussianKernel,
    "_bases.kernel_functions.PolynomialKernel": PolynomialKernel,
    "_bases.kernel_functions.Sections": Sections,
    "_estimators.fitted.Fitted": _UnversionedFit,
    "_estimators.results.NotFittedError": NotFittedError,
    "_estimators.storage.load": load,
    "_estimators.summary.Summary": Summary,
    "_estimators.support.FirstStageCurve": FirstStageCurve,
    "_estimators.support.Sketch": Sketch,
    "_estimators.support.Support": Support,
    "_sample.sample.Column": Column,
    "_sample.variables.Variable": Variable,
}


def install() -> None:
    """Let pickle find each old name, in a stand-in for its module if that is gone."""
    for old, value in _MOVED.items():
        module, _, name = f"fastcapce.{old}".rpartition(".")
        # In a new process pickle looks for the package before the module, so it needs one too.
        for path in (module.rpartition(".")[0], module):
            if path not in sys.modules:
                spec = ModuleSpec(path, None, is_package=path != module)
                sys.modules[path] = module_from_spec(spec)
        vars(sys.modules[module]).setdefault(name, value)
