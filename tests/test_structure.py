"""The package has the structure that `docs/contributing.md` shows."""

import ast
import graphlib
import re
from collections import Counter

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "fastcapce"
# From the bottom up, as the manual's table has them from the top down.
PACKAGES = re.findall(
    r"^\| `(\w+)/` \|", (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8"), re.M
)[::-1]
USERS = ["simulation", "plots", "_drawing", "_command"]
ABOVE_ALL = ["__init__", "__main__", "_old_names", "econml"]


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
MODULES = set(map(module_of, TREES))


def package_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imported(tree):
    """Yield every module that a file imports, inside a function or for its types too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


def files_that_use(*attributes):
    return {
        path.relative_to(PACKAGE).as_posix()
        for path, tree in TREES.items()
        if any(
            isinstance(node, ast.Attribute) and node.attr in attributes for node in ast.walk(tree)
        )
    }


def test_the_manual_lists_every_package_and_the_tests_mirror_them():
    packages = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert packages == {*PACKAGES, "simulation"}
    tested = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert tested == {package.lstrip("_") for package in packages}


def test_imports_point_down():
    for path, tree in TREES.items():
        own, names = package_of(path), [name.split(".") for name in imported(tree)]
        used = {name[1] if name[1:] else "__init__" for name in names if name[0] == "fastcapce"}
        if own in USERS:
            assert not used & set(PACKAGES), path
        elif own not in ABOVE_ALL:
            above = PACKAGES[PACKAGES.index(own) + 1 :] if own in PACKAGES else PACKAGES
            assert not used & {*above, *USERS, *ABOVE_ALL}, path
        assert own == "kernels" or "numba" not in {name[0] for name in names}, path


def test_no_imports_run_in_a_circle():
    graph = {module_of(path): MODULES & set(imported(tree)) for path, tree in TREES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == MODULES
    graph["fastcapce._checks"].add("fastcapce._estimators.base")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()


def test_only_the_dense_solver_asks_for_every_row():
    askers = files_that_use("every_row") - {"_moments/source.py", "_data/streams.py"}
    assert askers == {
        "_moments/design.py",
        "_selection/kernel_features.py",
        "_selection/kernel_ridge.py",
    }


def test_only_the_rows_and_their_design_know_of_clusters():
    packages = {name.split("/")[0] for name in files_that_use("clusters", "multipliers")}
    assert packages <= {"_moments", "_data", "simulation"}


def test_the_solvers_read_no_rows():
    readers = files_that_use("pilot", "source", "samples")
    assert not {name for name in readers if name.startswith("_solvers/")}


def test_no_class_name_has_two_meanings():
    nodes = (node for tree in TREES.values() for node in tree.body)
    counts = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []
