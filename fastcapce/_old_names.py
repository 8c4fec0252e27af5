"""The private names that old pickles hold, and what each is now.

Release 0.1.0 pickled a model as its private objects. Pickles of public objects, such as a `Term`
or a `Diagnostics`, always name the private module that defines them. Whoever moves one adds a line.
"""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from typing import Any

from fastcapce._estimators.base import load
from fastcapce._estimators.kernel_estimators import RKHSCAPCE
from fastcapce._features.columns import Column
from fastcapce._features.features import Feature
from fastcapce._features.kernel_functions import GaussianKernel, PolynomialKernel
from fastcapce._features.user_functions import Term
from fastcapce._inference.diagnostics import ChiSquaredTest, Diagnostics
from fastcapce._results.answers import NotFittedError
from fastcapce._results.estimands import AverageEffect
from fastcapce._results.sketch import FirstStageCurve, Support
from fastcapce._results.summary import Summary
from fastcapce._storage.records import BY_NAME


def _unversioned(name: str) -> type:
    """Return a stand-in for a private class of 0.1.0, which was pickled as its attributes.

    Those are the fields of the record with this `name`, and some caches.
    """
    kind = BY_NAME[name]

    class StandIn(kind.held):  # type: ignore[misc,name-defined]
        def __setstate__(self, state: dict[str, Any]) -> None:
            fields = {field: state[field] for field in kind.attributes if field in state}
            self.__dict__.update(vars(kind.restore(kind.record(**fields))))
            object.__setattr__(self, "__class__", kind.held)  # Others may already refer to it.

    return StandIn


_MOVED: dict[str, object] = {
    "_bases.basis.Basis": _unversioned("basis"),
    "_bases.families.Polynomials": _unversioned("polynomials"),
    "_bases.families.Splines": _unversioned("splines"),
    "_bases.features.Feature": Feature,
    "_bases.features.Features": _unversioned("features"),
    "_bases.functions.Term": Term,
    "_bases.functions.UserFunction": _unversioned("user function"),
    "_bases.functions._Bound": _unversioned("checked function"),
    "_bases.kernel_functions.GaussianKernel": GaussianKernel,
    "_bases.kernel_functions.PolynomialKernel": PolynomialKernel,
    "_bases.kernel_functions.Sections": _unversioned("sections"),
    "_estimators.fitted.Fitted": _unversioned("fitted"),
    "_estimators.results.NotFittedError": NotFittedError,
    "_estimators.rkhs.RKHSCAPCE": RKHSCAPCE,
    "_estimators.storage.load": load,
    "_estimators.summary.Summary": Summary,
    "_estimators.support.FirstStageCurve": FirstStageCurve,
    "_estimators.support.Sketch": _unversioned("sketch"),
    "_estimators.support.Support": Support,
    "_inference.report.ChiSquaredTest": ChiSquaredTest,
    "_inference.report.Diagnostics": Diagnostics,
    "_inference.uncertainty.Uncertainty": _unversioned("uncertainty"),
    "_results.asking.AverageEffect": AverageEffect,
    "_rkhs.kernel_functions.GaussianKernel": GaussianKernel,
    "_rkhs.kernel_functions.PolynomialKernel": PolynomialKernel,
    "_sample.sample.Column": Column,
    "_sample.variables.Variable": _unversioned("variable"),
    "_terms.user_functions.Term": Term,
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
