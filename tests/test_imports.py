"""Imports run one way, experiments → gbla → schedulers, with no cycle inside a package."""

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


def test_kernels_know_no_scheduler():
    used = {other for m in IMPORTS if m.startswith("gbla.kernels") for other in IMPORTS[m]}
    assert {m for m in used if m.startswith("schedulers")} == {
        "schedulers.compiled.jit",
        "schedulers.compiled.atomics",
    }


@pytest.mark.parametrize("name", PACKAGES)
def test_every_public_name_is_documented(name):
    package = importlib.import_module(name)
    manual = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    for public in package.__all__:
        assert getattr(package, public).__doc__, public
        assert public in manual
