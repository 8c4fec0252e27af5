"""A store's manifest: how it knows its study's parts, and how it takes in new ones.

The record of each design and estimator says which version of the format made it, and is checked by
that version's rules until a study that has it gains rows.
"""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from typing import Any, TypeAlias

import numpy as np

from fastcapce import _version
from fastcapce.simulation import _version_1
from fastcapce.simulation._designs import Design, Draw, draw_from, is_numeric, named_columns
from fastcapce.simulation._runner import Work
from fastcapce.simulation._spelling import spell_estimator, spell_target

Manifest: TypeAlias = dict[str, Any]

FORMAT, VERSION = "fastcapce-study", 3
_LARGEST_CHECKED = 100_000  # Rows. A larger draw may be more than the client's machine can hold.
_CONTEXT = 60  # Characters of an estimator that a message shows on each side of a change.
_NOT_COLUMNS = ("outcome_sample", "parameters")
_FIXED = ("seed", "test_size", "alpha")


def first_manifest(work: Work, sizes: Sequence[int]) -> Manifest:
    """Return the manifest of a new store."""
    header = {"format": FORMAT, "version": VERSION, "written_by": _version.__version__}
    fixed = {key: getattr(work, key) for key in _FIXED}
    targets = {
        name: {"spelling": spell_target(own), "fields": list(own._fields)}
        for name, own in work.targets.items()
    }
    parts = {"targets": targets, "sizes": [], "designs": {}, "estimators": {}}
    return grown(header | {"revision": 0} | fixed | parts, work, sizes, ())


def migrated(manifest: Manifest) -> Manifest:
    """Return a manifest of any version in today's form."""
    if (version := manifest["version"]) == VERSION:
        return manifest
    checked = _checked(manifest["sizes"])[: 1 if version == 1 else None]
    designs = {
        name: {"version": version, "sizes": checked, "checksums": own}
        for name, own in manifest["designs"].items()
    }
    estimators = {
        name: {"version": version, "spelling": own, "since": 0}
        for name, own in manifest["estimators"].items()
    }
    return manifest | {"revision": 0, "targets": {}, "designs": designs, "estimators": estimators}


def grown(stored: Manifest, work: Work, sizes: Sequence[int], redo: Collection[str]) -> Manifest:
    """Return a manifest with a study's parts too. The estimators to `redo` lose their rows."""
    designs, estimators = dict(stored["designs"]), dict(stored["estimators"])
    for name, design in work.designs.items():
        known = designs.get(name)
        if known is None or known["version"] == 1:
            known = {"sizes": [], "checksums": []}
        new = [n for n in _checked(sizes) if n not in known["sizes"]]
        checksums = known["checksums"] + _checksums_at(design, new)
        designs[name] = {"version": VERSION, "sizes": known["sizes"] + new, "checksums": checksums}
    for name, model in work.estimators.items():
        since = estimators[name]["since"] if name in estimators else 0
        since = stored["revision"] + 1 if name in redo and name in estimators else since
        estimators[name] = {"version": VERSION, "spelling": spell_estimator(model), "since": since}
    every = sorted({*stored["sizes"], *sizes})
    return stored | {
        "version": VERSION,
        "sizes": every,
        "designs": designs,
        "estimators": estimators,
    }


def conflicts(stored: Manifest, work: Work, redo: Collection[str]) -> list[str]:
    """Say what keeps a study out of a store, and the way out."""
    whole = [
        f"{key} was {stored[key]} and is now {getattr(work, key)}"
        for key in _FIXED
        if stored[key] != getattr(work, key)
    ]
    if set(stored["targets"]) != set(work.targets):
        whole.append(f"its targets were {list(stored['targets'])} and are now {list(work.targets)}")
    for name in stored["targets"].keys() & work.targets.keys():
        old, new = stored["targets"][name]["spelling"], spell_target(work.targets[name])
        whole += [_change(f"target {name!r}", old, new)] * (old != new)
    found = [f"{'; '.join(whole)}. Every fit would be made again, so use a new directory."] * bool(
        whole
    )
    found += [
        f"design {name!r} draws other data. Give it a new name."
        for name, design in work.designs.items()
        if name in stored["designs"] and not _draws_the_same(stored["designs"][name], design)
    ]
    for name, model in work.estimators.items():
        if (record := stored["estimators"].get(name)) is not None and name not in redo:
            old, version = str(record["spelling"]), record["version"]
            new = _version_1.describe(model) if version == 1 else spell_estimator(model, version)
            advice = f"Give it a new name, or fit it again with redo=[{name!r}]."
            found += [f"{_change(f'estimator {name!r}', old, new)}. {advice}"] * (old != new)
    return found


def require_seeded(name: str, design: Design, n: int) -> Draw:
    """Return a draw, but refuse a design that has randomness of its own."""
    if not _same(_checksums(draw := _trial(design, n)), _checksums(_trial(design, n))):
        raise ValueError(
            f"design {name!r} drew different data from one seed. It must take all its randomness "
            "from the generator that it is given."
        )
    return draw


def _checked(sizes: Sequence[int]) -> list[int]:
    return [n for n in sorted(sizes) if n <= max(_LARGEST_CHECKED, min(sizes))]


def _draws_the_same(record: Mapping[str, Any], design: Design) -> bool:
    if record["version"] == 1:
        return _same(record["checksums"], _version_1.checksums(_trial(design, *record["sizes"])))
    return _same(record["checksums"], _checksums_at(design, record["sizes"]))


def _checksums_at(design: Design, sizes: Sequence[int]) -> list[str | float]:
    return [entry for n in sizes for entry in _checksums(_trial(design, n))]


def _change(what: str, old: str, new: str) -> str:
    at = next((i for i, (a, b) in enumerate(zip(old, new, strict=False)) if a != b), len(old))
    start, stop = max(at - _CONTEXT, 0), at + _CONTEXT
    before, now = ("…" * (start > 0) + t[start:stop] + "…" * (len(t) > stop) for t in (old, new))
    return f"{what} was {before} and is now {now}"


def _trial(design: Design, n: int) -> Draw:
    return draw_from(design, n, np.random.default_rng(0))


def _checksums(draw: Draw) -> list[str | float]:
    """Return each column's role and name, then a digest of its labels or sums of its numbers."""
    found: list[str | float] = []
    for role in (field.name for field in fields(Draw) if field.name not in _NOT_COLUMNS):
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
