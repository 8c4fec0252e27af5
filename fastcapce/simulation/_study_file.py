"""Finding the study in a user's Python file, for the command."""

import sys
import traceback
from pathlib import Path
from types import ModuleType

from fastcapce import _checks
from fastcapce.simulation._study import Study

_MODULE = "__study__"  # Not "__main__", so that the file's own call of `run` is skipped.


def study_in(given: str) -> Study:
    """Run ``FILE`` or ``FILE:NAME``, and return its only study, or the one of that name."""
    file, _, name = given.rpartition(":")
    if not (file and name.isidentifier()):
        file, name = given, ""
    studies = {key: own for key, own in vars(_run(Path(file))).items() if isinstance(own, Study)}
    if not studies:
        raise ValueError(
            f"{file} defines no Study. Assign one to a name, outside any function or if."
        )
    if not name and len({id(own) for own in studies.values()}) > 1:
        raise ValueError(
            f"{file} defines the studies {list(studies)}. Name one, as in {file}:{min(studies)}."
        )
    _checks.choice("study", name := name or min(studies), tuple(studies))
    return studies[name]


def _run(path: Path) -> ModuleType:
    """Run a file as a module that cannot be imported, so that workers get its code by value."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}.") from None
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = str(path.resolve())
    sys.path.insert(0, str(path.resolve().parent))  # As Python does, for the files beside it.
    try:
        exec(compile(source, module.__file__, "exec", dont_inherit=True), vars(module))
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {own.lineno}" for own in frames if own.filename == module.__file__]
        raise ValueError(f"{path}{''.join(lines[-1:])}: {type(error).__name__}: {error}") from None
    finally:
        del sys.modules[_MODULE]
    return module
