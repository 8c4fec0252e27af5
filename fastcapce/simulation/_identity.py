"""Describing a study, so that a store can tell it from another."""

import inspect
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from fastcapce.simulation._designs import Design, Draw, draw_from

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


def describe_design(name: str, design: Design, n: int) -> list[float]:
    """Know a design by what it draws: unlike its code, that shows the values it refers to."""
    first, second = (_checksums(draw_from(design, n, np.random.default_rng(0))) for _ in range(2))
    if not _close(first, second):
        raise ValueError(
            f"design {name!r} drew different data from one seed. It must take all its randomness "
            "from the generator that it is given."
        )
    return first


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


def differences(stored: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    """Say how two studies' identities differ."""
    found = []
    for key, value in current.items():
        old = stored[key]
        if not isinstance(value, dict) or set(old) != set(value):
            if old != value:
                before, now = (sorted(v) if isinstance(v, dict) else v for v in (old, value))
                found.append(f"{key} was {before} and is now {now}")
        elif key == "designs":
            found += [
                f"design {n!r} draws other data" for n in value if not _close(old[n], value[n])
            ]
        else:
            found += [
                f"estimator {n!r} was {old[n]} and is now {v}"
                for n, v in value.items()
                if old[n] != v
            ]
    return found


def _checksums(draw: Draw) -> list[float]:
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
    return sums + ([] if draw.outcome_sample is None else _checksums(draw.outcome_sample))


def _close(first: list[float], second: list[float]) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-10, atol=0)
