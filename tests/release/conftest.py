"""The promises of the first release, commit 36f4053: what it stored opens, and programs work.

These tests use public interfaces only, and pass on that commit too. They allow additions, such as
new keys, flags and schedulers. A failure here is mended in the product and never in the test, and
the files in `v1` are never regenerated.
"""

import os
import shutil
from importlib.metadata import entry_points
from pathlib import Path
from types import SimpleNamespace

import pytest


@pytest.fixture
def release():
    return "v1"


@pytest.fixture(autouse=True)
def folder(release, tmp_path, monkeypatch):
    """Work in a copy of the stored files, with their matrix cache."""
    work = shutil.copytree(Path(__file__).with_name(release), tmp_path / release)
    monkeypatch.chdir(work)
    monkeypatch.setenv("GBLA_CACHE", str(work / "cache"))
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    monkeypatch.setenv("COLUMNS", "250")
    return work


@pytest.fixture
def command(capfd):
    """Run a line of `gbla` or `gbla-bench` in this process, and check its exit code."""
    before = os.environ.copy()

    def run(line, code=0):
        program, *words = line.split()
        try:
            found = entry_points(group="console_scripts")[program].load()(words)
        except SystemExit as stop:
            found = stop.code
        out, err = capfd.readouterr()
        assert (found or 0) == code, err
        return SimpleNamespace(out=out, err=err)

    yield run
    os.environ.clear()
    os.environ.update(before)
