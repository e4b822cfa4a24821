"""Imports run one way, experiments → gbla → schedulers, and likewise between their folders."""

import ast
import graphlib
import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGES = ["schedulers", "gbla", "experiments"]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
}


def imported(path):
    """The project's modules that a file imports, within functions too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in FILES)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from {name if name in FILES else node.module for name in names} & set(FILES)


IMPORTS = {module: set(imported(path)) for module, path in FILES.items()}


def level(module):
    return PACKAGES.index(module.partition(".")[0])


def test_packages_import_one_way():
    assert "gbla.matrix.matrix" in IMPORTS["gbla.api"]
    upward = [(m, other) for m in IMPORTS for other in IMPORTS[m] if level(other) > level(m)]
    assert upward == []


def test_no_cycle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(FILES)


def unit(module):
    """The folder that a module counts as. One that lies beside folders stands for itself."""
    folder = FILES[module].parent
    return module if any(folder.glob("*/__init__.py")) else str(folder.relative_to(ROOT))


def test_no_cycle_between_folders():
    graph = {unit(module): set() for module in FILES}
    for module, others in IMPORTS.items():
        graph[unit(module)] |= set(map(unit, others)) - {unit(module)}
    assert "schedulers/compiled" in graph["schedulers/tasks"]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


@pytest.mark.parametrize(
    ("folder", "allowed"),
    [
        ("schedulers.compiled", ""),
        ("schedulers.machine", "schedulers.compiled schedulers.environment"),
        ("schedulers.tasks", "schedulers.compiled schedulers.machine"),
        ("schedulers.support", "schedulers.machine"),
        ("gbla.support", "schedulers"),
        ("gbla.paper", ""),
        ("gbla.matrix", "gbla.kernels.reading gbla.support schedulers"),
        ("gbla.formats", "gbla.matrix gbla.support schedulers"),
        ("gbla.kernels", "gbla.choices schedulers.compiled"),
        ("gbla.groebner.algebra", "gbla.matrix gbla.support schedulers"),
    ],
)
def test_the_lower_folders_import_only_what_they_say(folder, allowed):
    used = {other for module in FILES if module.startswith(folder) for other in IMPORTS[module]}
    assert [other for other in used if not other.startswith((folder, *allowed.split()))] == []


def test_every_folder_is_small_and_says_what_it_may_import():
    for folder in {path.parent for path in FILES.values()}:
        assert len(list(folder.glob("[!_]*.py"))) <= 13, folder
        about = ast.get_docstring(ast.parse((folder / "__init__.py").read_text()))
        assert "import" in about.lower(), folder


@pytest.mark.parametrize("name", PACKAGES)
def test_every_public_name_is_documented(name):
    package = importlib.import_module(name)
    manual = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    for public in package.__all__:
        assert getattr(package, public).__doc__, public
        assert public in manual
