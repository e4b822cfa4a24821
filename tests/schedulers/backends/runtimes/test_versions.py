"""A library is taken for what it is, and not for what its file is called."""

import platform
import shutil
import subprocess

import pytest
from runtimes import require

from schedulers.backends.runtimes import libraries
from schedulers.backends.runtimes.openmp_runtimes import RUNTIMES
from schedulers.backends.runtimes.starpu_instance import LIBRARY

pytestmark = pytest.mark.skipif(platform.system() != "Linux", reason="uses Linux's linker")


def missing(wanted, folder, monkeypatch):
    monkeypatch.setenv("LD_LIBRARY_PATH", str(folder))
    monkeypatch.setattr(libraries, "_trials", {})
    return libraries.missing(wanted)


@pytest.mark.parametrize("runtime", ["gnu", "intel"])
def test_a_link_to_llvms_runtime_is_not_taken_for_another(runtime, tmp_path, monkeypatch):
    require("openmp", runtime="llvm")
    llvm = libraries.path_of(libraries.load(RUNTIMES["llvm"]).GOMP_task)
    wanted = RUNTIMES[runtime]._replace(distribution=None)
    (tmp_path / wanted.files[0]).symlink_to(llvm)
    reason = missing(wanted, tmp_path, monkeypatch)
    assert f"LLVM's runtime, {llvm.name}" in reason and "runtime=llvm" in reason


@pytest.mark.skipif(not shutil.which("cc"), reason="the made-up libraries need a C compiler")
@pytest.mark.parametrize(
    ("version", "suffix", "works"),
    [
        ("1.2.10", "1.2.so.5", False),
        ("1.3.7", "1.3.so.5", False),
        ("1.3.8", "1.3.so.7", True),
        ("1.3.11", "1.3.so.10", True),
        ("1.4.12", "1.4.so.10", True),
        ("1.5.0", "1.5.so.0", False),
    ],
)
def test_each_starpu_is_found_and_taken_or_refused_by_name(
    version, suffix, works, tmp_path, monkeypatch
):
    source = "".join(f"void {name}(void) {{}}" for name in LIBRARY.functions)
    a, b, c = version.split(".")
    source += f"void starpu_get_version(int *a, int *b, int *c) {{ *a = {a}; *b = {b}; *c = {c}; }}"
    name = f"libstarpu-{suffix}"
    command = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / name]
    subprocess.run(command, input=source, text=True, check=True)
    assert name in LIBRARY.files
    reason = missing(LIBRARY._replace(files=(name,)), tmp_path, monkeypatch)
    assert reason is None if works else f"this is StarPU {version}," in reason
