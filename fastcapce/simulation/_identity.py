"""Describing a study, so that a store can tell it from another."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from fastcapce.simulation import _version_1
from fastcapce.simulation._designs import Design, Draw, draw_from, is_numeric, named_columns
from fastcapce.simulation._runner import Work
from fastcapce.simulation._spelling import spell_estimator

_LARGEST_CHECKED = 100_000  # Rows. A larger draw may be more than the client's machine can hold.
_CONTEXT = 60  # Characters of an estimator that a message shows on each side of a change.


def identity_of(work: Work, sizes: Sequence[int], version: int) -> dict[str, Any]:
    """Return what a store of some version records. A design is known by what it draws."""
    if version == 1:
        designs: dict[str, Any] = {
            name: _version_1.checksums(_trial(design, min(sizes)))
            for name, design in work.designs.items()
        }
    else:
        checked = [n for n in sorted(sizes) if n <= max(_LARGEST_CHECKED, min(sizes))]
        designs = {
            name: [entry for n in checked for entry in _checksums(_trial(design, n))]
            for name, design in work.designs.items()
        }
    spell = _version_1.describe if version == 1 else spell_estimator
    return {
        "seed": work.seed,
        "test_size": work.test_size,
        "alpha": work.alpha,
        "sizes": sorted(sizes),
        "designs": designs,
        "estimators": {name: spell(model) for name, model in work.estimators.items()},
    }


def require_seeded(name: str, design: Design, n: int) -> None:
    """Refuse a design that has randomness of its own."""
    if not _same(*(_checksums(_trial(design, n)) for _ in range(2))):
        raise ValueError(
            f"design {name!r} drew different data from one seed. It must take all its randomness "
            "from the generator that it is given."
        )


def differences(stored: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    """Say how two studies' identities differ."""
    found = []
    for key, value in current.items():
        old = stored[key]
        if not isinstance(value, dict) or set(old) != set(value):
            if old != value:
                before, now = (sorted(v) if isinstance(v, dict) else v for v in (old, value))
                found.append(f"{key} was {before} and is now {now}")
        elif key == "estimators":
            found += [
                _change(name, str(old[name]), value[name])
                for name in value
                if old[name] != value[name]
            ]
        elif stored["sizes"] == current["sizes"]:
            found += [
                f"design {n!r} draws other data" for n in value if not _same(old[n], value[n])
            ]
    return found


def _change(name: str, old: str, new: str) -> str:
    at = next((i for i, (a, b) in enumerate(zip(old, new, strict=False)) if a != b), len(old))
    start, stop = max(at - _CONTEXT, 0), at + _CONTEXT
    before, now = ("…" * (start > 0) + t[start:stop] + "…" * (len(t) > stop) for t in (old, new))
    return f"estimator {name!r} was {before} and is now {now}"


def _trial(design: Design, n: int) -> Draw:
    return draw_from(design, n, np.random.default_rng(0))


def _checksums(draw: Draw) -> list[str | float]:
    """Return each column's role and name, then a digest of its labels or sums of its numbers."""
    found: list[str | float] = []
    for role in (field.name for field in fields(Draw) if field.name != "outcome_sample"):
        for name, column in named_columns(getattr(draw, role)):
            found.append(role if name is None else f"{role} {name}")
            found += _sums(column) if is_numeric(column) else _of_objects(np.asarray(column))
    return found + ([] if draw.outcome_sample is None else _checksums(draw.outcome_sample))


def _sums(column: Any) -> list[float]:
    values = np.ma.filled(np.asanyarray(column).astype(np.float64), np.nan)
    finite, places = np.isfinite(values), np.linspace(1, 2, len(values))
    # Positive terms cannot cancel, so rounding on another machine barely moves their sum.
    parts = (*(np.where(finite & (sign * values > 0), abs(values), 0) for sign in (1, -1)), ~finite)
    return [float(part @ places) for part in parts]


def _of_objects(values: Any) -> list[str | float]:
    if values.dtype == object and all(isinstance(item, float) for item in values):
        return [*_sums(values)]
    text = "\0".join(map(str, values.tolist()))
    return [hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]]


def _same(first: Any, second: list[Any]) -> bool:
    def agree(a: Any, b: Any) -> bool:
        numbers = isinstance(a, float) and isinstance(b, float)
        return bool(np.isclose(a, b, rtol=1e-10, atol=0) if numbers else a == b)

    return isinstance(first, list) and len(first) == len(second) and all(map(agree, first, second))
