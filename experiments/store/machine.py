"""The record of the machine and of the software, free of paths and of the host's name."""

import contextlib
import hashlib
import json
import platform
import re
import socket
import subprocess
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

from experiments.configuration import short_hash
from schedulers.machine.sysfs import format_list
from schedulers.machine.topology import read_topology

_ROOT = Path(__file__).parents[2]
_LIBRARIES = "gbla numpy numba llvmlite dask distributed threadpoolctl tbb python-flint".split()  # noqa: SIM905
_VECTOR_FEATURES = ("avx2", "avx512f", "avx512_vnni", "avx_vnni", "asimd", "sve")
_GENERATION = {"cpu family": "family", "model": "model", "CPU part": "part"}


def _text(path: str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""


def _processor(fields: dict[str, str]) -> str:
    """Name the processor with its generation, which a hypervisor's "AMD EPYC" leaves out."""
    name = fields.get("model name") or platform.processor() or platform.machine()
    numbers = [f"{word} {fields[key]}" for key, word in _GENERATION.items() if key in fields]
    return f"{name} ({', '.join(numbers)})" if numbers else name


def describe_machine() -> dict[str, Any]:
    """Return the hardware as this process may use it. `id` covers that and the host's identity."""
    fields = dict(re.findall(r"(?m)^(.+?)\s*: (.*)$", _text("/proc/cpuinfo")))
    features = (fields.get("flags") or fields.get("Features", "")).split()
    topology = read_topology()
    record = {
        "processor": _processor(fields),
        "vector_features": [name for name in _VECTOR_FEATURES if name in features],
        "usable_cores": topology.usable_cpus,
        "physical_cores": topology.cores,
        "memory_gib": round(psutil.virtual_memory().total / 2**30),
    }
    nodes = {
        str(node): format_list(cpu.number for cpu in topology.cpus if cpu.node == node)
        for node in topology.nodes
    }
    identity = short_hash([record, socket.gethostname(), _text("/etc/machine-id")])
    system = f"{platform.system()} {platform.machine()}"
    return {"id": f"m-{identity}", **record, "cpus_by_node": nodes, "system": system}


def _commit() -> str | None:
    """Return our commit, from the checkout or from what pip noted when it installed from git."""
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        if (_ROOT / ".git").exists():
            git = ["git", "--no-optional-locks", "-C", str(_ROOT)]
            head, changes = (
                subprocess.run([*git, *words], capture_output=True, text=True, check=True).stdout
                for words in (["rev-parse", "HEAD"], ["status", "-s", "gbla", "schedulers"])
            )
            return head.strip() + ("+changes" if changes else "")
    with contextlib.suppress(metadata.PackageNotFoundError):
        origin = json.loads(metadata.distribution("gbla").read_text("direct_url.json") or "{}")
        return origin.get("vcs_info", {}).get("commit_id")
    return None


def describe_software() -> dict[str, Any]:
    """Return the versions in use. `id` changes with them, and with any code that is timed."""
    from numba import config

    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    source = hashlib.sha256()
    for package in ("gbla", "schedulers"):
        for path in sorted((_ROOT / package).rglob("*.py")):
            source.update(path.read_bytes())
    record = {
        "versions": versions,
        "source_digest": source.hexdigest()[:16],
        "numba_cpu_name": config.CPU_NAME,
        "numba_cpu_features": config.CPU_FEATURES,
    }
    return {"id": f"s-{short_hash(record)}", **record, "commit": _commit()}


def scrub(text: str) -> str:
    """Return a message without folders, network addresses or the host's name."""
    text = re.sub(r"\b\w+://[^\s'\",)]+", "<address>", text)
    text = re.sub(r"(?<![\w.])~?/(?:[^/:'\"\n]+/)+", "", text)
    return re.sub(rf"(?<![\w-]){re.escape(socket.gethostname())}(?![\w-])", "<host>", text)
