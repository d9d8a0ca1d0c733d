"""The rules that keep the package open to a new operator."""

import ast
import graphlib
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

import fastecpr

PACKAGE = Path(fastecpr.__file__).parent
# Each may import only itself and those before it.
ORDER = [
    "kernels",
    "_base",
    "_options",
    "options",
    "_physics",
    "_noise channels",
    "denoisers",
    "_data",
    "_ec",
    "_driver",
    "_course",
    "_files",
    "_experiments",
    "_report",
    "_api",
    "_live",
    "_runs",
    "export",
    "_cli",
    "__main__",
]
RANKS = {name: rank for rank, names in enumerate(ORDER) for name in names.split()}


def modules(part):
    """Links are followed at the top, where a clone has them."""
    folder = PACKAGE / part
    paths = sorted(folder.resolve().rglob("*.py")) if folder.is_dir() else [PACKAGE / f"{part}.py"]
    return [(path, ast.parse(path.read_text())) for path in paths]


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_part_has_its_place():
    parts = {path.stem for path in PACKAGE.iterdir() if path.is_dir() or path.suffix == ".py"}
    assert parts - {"__init__", "__pycache__", "weights"} == RANKS.keys()


@pytest.mark.parametrize("part", RANKS)
def test_imports_point_one_way(part):
    for path, tree in modules(part):
        for name in imported(tree):
            package, first, *_ = f"{name}.".split(".")
            if package == "fastecpr" and first != "__version__":
                assert part != "kernels", f"{path} must stand alone"
                # A public name of the package itself counts as the interface that it is.
                assert RANKS.get(first, RANKS["_api"]) <= RANKS[part], f"{path} imports {name}"


def module_name(part, path):
    inside = path.relative_to((PACKAGE / part).resolve()).parts if (PACKAGE / part).is_dir() else ()
    return ".".join(("fastecpr", part, *inside)).removesuffix(".py").removesuffix(".__init__")


def test_there_is_no_import_circle():
    """Imports inside functions and those for type checkers count too."""
    trees = {module_name(part, path): tree for part in RANKS for path, tree in modules(part)}
    needs = {
        name: {each if each in trees else each.rpartition(".")[0] for each in imported(tree)}
        for name, tree in trees.items()
    }
    assert "fastecpr._physics._model" in needs["fastecpr._driver._engine"]
    graphlib.TopologicalSorter(needs).prepare()


@pytest.mark.parametrize("part", sorted(RANKS.keys() - {"_cli", "export"}))
def test_only_its_own_folder_knows_an_experiment(part):
    """The catalogue aside, and the Solver's wrapping of a user's operator."""
    for path, tree in modules(part):
        assert part == "_experiments" or not re.search(r"operator\._[a-z]", path.read_text()), path
        for name in imported(tree):
            if found := re.match(r"fastecpr\._experiments\.(_\w+)\._", name):
                allowed = (path.name, found[1]) == ("_solver.py", "_general")
                assert allowed or path.name == "_catalogue.py" or path.parent.name == found[1], path


def test_an_operator_has_about_a_dozen_members():
    members = {*vars(fastecpr.Operator), *fastecpr.Operator.__annotations__}
    assert len([name for name in members if name[0] != "_"]) <= 13


def test_lstsq_is_given_its_rcond():
    """NumPy 1.26 warns the user where it is not."""
    nodes = (n for path in PACKAGE.rglob("*.py") for n in ast.walk(ast.parse(path.read_text())))
    calls = [ast.unparse(node) for node in nodes if isinstance(node, ast.Call)]
    fits = [call for call in calls if call.startswith("np.linalg.lstsq(")]
    assert fits
    assert all("rcond=" in call for call in fits)


@pytest.mark.parametrize(
    "platform", ["linux x86_64", "linux aarch64", "win32 AMD64", "darwin arm64"]
)
@pytest.mark.parametrize(("python", "count"), [("3.11", 1), ("3.14", 1), ("3.15", 0)])
def test_onnx_runtime_is_required_once_and_only_where_it_has_a_wheel(platform, python, count):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    system, machine = platform.split()
    setting = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    builds = [Requirement(line) for line in project["dependencies"] if "onnxruntime" in line]
    assert sum(each.marker.evaluate(setting) for each in builds) == count


def test_a_solve_needs_no_onnx_runtime_and_its_absence_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    operator = fastecpr.CDP.random((16, 16))
    y = fastecpr.simulate(np.full((16, 16), 9.0), operator)
    assert fastecpr.Solver(operator, device="cpu")(y).image == pytest.approx(9, abs=0.1)
    with pytest.raises(fastecpr.BackendError, match="install exactly one of onnxruntime"):
        fastecpr.Solver(operator, device="cpu", runtime="onnxruntime")
