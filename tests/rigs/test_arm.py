"""aarch64 under QEMU's user-mode emulation, which cannot show faults of memory ordering."""

import json
import re
import shutil
import sys
import sysconfig

import pytest
from reference import flint_rref
from rigs import host

import gbla

PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
PRIMES = {"uint16": 65521, "float32": 8388593, "uint32": 4294967291}
PROGRAM = """
import json, platform, sys, gbla
assert platform.machine() == "aarch64"
matrix = gbla.load(sys.argv[1])
result = gbla.echelon(matrix, reduced=True, **json.loads(sys.argv[2]))
print(result.matrix.digest())
"""


@host.once("arm")
def arm(folder):
    """Fetch Python from conda-forge, the compiled packages as wheels, and Debian's C libraries."""
    assert shutil.which("micromamba"), "the ARM rig needs micromamba on the path"
    host.run(
        *("micromamba", "create", "-qy", "-r", folder / "mamba", "-p", folder / "python"),
        *("--platform", "linux-aarch64", "--override-channels", "-c", "conda-forge"),
        f"python={PYTHON}",
    )
    host.run(
        *(sys.executable, "-m", "pip", "install", "-q", "--upgrade", "--target", folder / "site"),
        *("--platform", "manylinux_2_28_aarch64", "--platform", "manylinux2014_aarch64"),
        *("--only-binary", ":all:", "-c", host.PROJECT / "constraints.txt"),
        *("numba", "numpy", "psutil", "scipy"),
    )
    libraries = (f"lib{name}-arm64-cross" for name in ("c6", "stdc++6", "gcc-s1", "gomp1"))
    host.run(*host.apt(), "download", *libraries, cwd=folder)
    host.unpack(folder, folder / "system")


def emulated(*arguments):
    host.install("qemu-user-static")
    folder = arm()
    # The host's packages come last, and supply those that are pure Python.
    path = f"{host.PROJECT}:{folder / 'site'}:{sysconfig.get_path('purelib')}"
    variables = {"NUMBA_CACHE_DIR": folder / "code", "PYTHONPYCACHEPREFIX": folder / "bytecode"}
    return host.run(
        *("qemu-aarch64-static", "-cpu", "neoverse-n1"),
        *("-L", folder / "system/usr/aarch64-linux-gnu", folder / "python/bin/python3"),
        *arguments,
        env=host.environment(PYTHONPATH=path, **variables),
    )


@pytest.mark.parametrize(
    ("field", "settings"),
    [
        ("uint16", {"scheduler": "work_stealing", "threads": 3}),
        ("float32", {"scheduler": "threads", "threads": 3}),
        ("uint32", {"scheduler": "locality", "threads": 3}),
    ],
)
def test_the_reduced_form_is_that_of_x86_and_of_flint(field, settings, tmp_path):
    matrix = gbla.load("F4-kat8-mat5", PRIMES[field])
    gbla.save(matrix, tmp_path / "m.gbm")
    here = gbla.echelon(matrix, reduced=True, field=field).matrix
    assert (here.to_scipy().toarray() == flint_rref(matrix.to_scipy().toarray(), here.prime)).all()
    output = emulated("-c", PROGRAM, tmp_path / "m.gbm", json.dumps(settings | {"field": field}))
    assert re.findall(r"\b[0-9a-f]{64}\b", output) == [here.digest()]
