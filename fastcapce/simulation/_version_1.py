"""How a store of version 1 knew its study. Only such stores need it, so it must never change."""

import inspect
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from fastcapce.simulation._designs import Draw

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_NO_EFFECT = ("n_threads", "n_jobs")
_DEEPEST = 8
_FIRST_FIELDS = (
    "outcome",
    "treatment",
    "instrument",
    "truth",
    "covariates",
    "controls",
    "weights",
    "clusters",
)


def describe(value: Any, depth: int = 0) -> str:
    """Spell out an estimator. Defaults are left out, so that a new argument changes nothing."""
    inner = partial(describe, depth=depth + 1)
    if depth > _DEEPEST:
        return type(value).__name__
    if isinstance(value, np.ndarray | np.generic):
        return inner(value.tolist())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(inner, value))}]"
    if isinstance(value, Mapping):
        return "{" + ", ".join(sorted(f"{key}: {inner(item)}" for key, item in value.items())) + "}"
    if isinstance(value, set | frozenset):
        return inner(sorted(map(inner, value)))
    if isinstance(value, partial):
        return f"partial{inner([value.func, value.args, value.keywords])}"
    if inspect.isfunction(value):
        try:
            source = " ".join(inspect.getsource(value).split())
        except OSError:
            source = inner(
                [value.__code__.co_code.hex(), value.__code__.co_names, value.__code__.co_consts]
            )
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return f"<{source} with {inner([value.__defaults__, cells])}>"
    if inspect.isclass(value) or inspect.ismodule(value) or isinstance(value, np.ufunc):
        return str(value.__name__)
    if not hasattr(value, "__dict__"):
        return _ADDRESS.sub("", repr(value))
    parameters = value.get_params(deep=False) if hasattr(value, "get_params") else vars(value)
    defaults = inspect.signature(type(value).__init__).parameters
    changed = [
        f"{name}={inner(item)}"
        for name, item in sorted(parameters.items())
        if name not in _NO_EFFECT
        and not (name in defaults and inner(defaults[name].default) == inner(item))
    ]
    return f"{type(value).__name__}({', '.join(changed)})"


def checksums(draw: Draw) -> list[float]:
    """Sum each role of a draw."""
    sums = []
    # A role that came after the first stores were written counts only where a design uses it.
    for name in (*_FIRST_FIELDS, *(["absorb"] * (draw.absorb is not None))):
        values = np.ravel(getattr(draw, name) if getattr(draw, name) is not None else [])
        if values.dtype.kind not in "biuf":
            values = np.unique(values.astype(str), return_inverse=True)[1]
        finite = np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0)
        # Positive terms cannot cancel, so rounding on another machine barely moves their sum.
        sums += [
            float(np.maximum(sign * finite, 0) @ np.linspace(1, 2, len(finite))) for sign in (1, -1)
        ]
    return sums + ([] if draw.outcome_sample is None else checksums(draw.outcome_sample))
