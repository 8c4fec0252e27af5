"""The library as of another commit, in a process of its own.

Nothing here imports the library, so that a worker can choose which one it finds.
"""

import io
import math
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path

from joblib.externals.loky import ProcessPoolExecutor, process_executor

ROOT = Path(__file__).resolve().parents[2]
_EXPORTS = ROOT / ".asv" / "commits"  # They are kept, with their compiled kernels.
_held = {}


def _git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout


def extract(commit, path, folder):
    """Copy one path of a commit into a folder."""
    with tarfile.open(fileobj=io.BytesIO(_git("archive", commit, path))) as files:
        files.extractall(folder, filter="data")


def exported(commit):
    """Return a folder that holds a commit's library. None stands for the working tree."""
    if commit is None:
        return ROOT
    folder = _EXPORTS / _git("rev-parse", "--verify", f"{commit}^{{commit}}").decode().strip()
    if not folder.exists():
        _EXPORTS.mkdir(parents=True, exist_ok=True)
        partial = Path(tempfile.mkdtemp(dir=_EXPORTS))
        extract(commit, "fastcapce", partial)
        partial.rename(folder)
    return folder


class Worker:
    """A process that uses the library in some `folder`, and holds one object between calls."""

    def __init__(self, folder, todays_studies=False):
        self._pool = ProcessPoolExecutor(
            1, initializer=_import_from, initargs=(str(folder), todays_studies)
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._pool.shutdown(kill_workers=True)

    def call(self, function, *arguments):
        """Return `function(*arguments)`."""
        return self._pool.submit(function, *arguments).result()

    def hold(self, build, *arguments):
        """Keep `build(*arguments)` there."""
        self.call(_hold, build, *arguments)

    def ask(self, function, *arguments):
        """Return `function(held, *arguments)`."""
        return self.call(_ask, function, *arguments)


def here_and_at(commit, function):
    """Return what `function()` gives with the working tree's library, and with a commit's.

    Both have the working tree's `simulation`, so that they draw and score alike.
    """
    with (
        Worker(ROOT) as ours,
        Worker(exported(commit), True) as theirs,
        ThreadPoolExecutor() as pool,
    ):
        return list(pool.map(Worker.call, [ours, theirs], [function] * 2))


def _import_from(folder, todays_studies):
    # loky takes a worker that grows by 300 MB for a leak, and would restart it without its object.
    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf
    sys.path.insert(0, folder)
    import fastcapce

    if Path(fastcapce.__file__).parent.parent != Path(folder):
        raise ImportError(f"found {fastcapce.__file__}, and not the library in {folder}")
    if todays_studies:
        spec = PathFinder.find_spec("fastcapce.simulation", [str(ROOT / "fastcapce")])
        sys.modules[spec.name] = module_from_spec(spec)
        spec.loader.exec_module(sys.modules[spec.name])


def _hold(build, *arguments):
    _held.clear()
    _held["object"] = build(*arguments)


def _ask(function, *arguments):
    return function(_held["object"], *arguments)
