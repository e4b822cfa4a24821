"""The record of the machine and of the software, free of paths and of the host's name."""

import contextlib
import hashlib
import json
import platform
import re
import socket
import subprocess
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

from experiments.configuration import short_hash
from experiments.machine.hardware import describe_processor, describe_topology
from schedulers.machine.sysfs import format_list
from schedulers.machine.topology import read_topology

_ROOT = Path(__file__).parents[2]
_TIMED = ("gbla", "schedulers", "experiments/workloads")
_LIBRARIES = (
    *("gbla", "numpy", "scipy", "numba", "llvmlite", "dask", "distributed"),
    *("threadpoolctl", "tbb", "python-flint"),
)


def describe_machine() -> dict[str, Any]:
    """Return the hardware as this process may use it. `id` covers that and the host's identity.

    What enters `id` must never change, or stored directories would no longer resume. That is why
    `usable_cores` counts hardware threads.
    """
    topology = read_topology()
    record = describe_processor() | {
        "usable_cores": topology.usable_cpus,
        "physical_cores": topology.cores,
        "memory_gib": round(psutil.virtual_memory().total / 2**30),
    }
    installation = ""
    with contextlib.suppress(OSError):
        installation = Path("/etc/machine-id").read_text()
    identity = short_hash([record, socket.gethostname(), installation])
    layout = describe_topology()
    return {
        "id": f"m-{identity}",
        **record,
        **layout,
        "cpus_by_node": {str(n["node"]): n["cpus"] for n in layout["nodes"] if n["cpus"]},
        "system": f"{platform.system()} {platform.machine()}",
    }


def _commit() -> str | None:
    """Return our commit, from the checkout or from what pip noted when it installed from git."""
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        if (_ROOT / ".git").exists():
            git = ["git", "--no-optional-locks", "-C", str(_ROOT)]
            head, changes = (
                subprocess.run([*git, *words], capture_output=True, check=True).stdout
                for words in (["rev-parse", "HEAD"], ["status", "-s", *_TIMED])
            )
            return head.decode().strip() + ("+changes" if changes else "")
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
    for package in _TIMED:
        for path in sorted((_ROOT / package).rglob("*.py")):
            source.update(path.read_bytes())
    record = {
        "versions": versions,
        "source_digest": source.hexdigest()[:16],
        "numba_cpu_name": config.CPU_NAME,
        "numba_cpu_features": config.CPU_FEATURES,
    }
    return {"id": f"s-{short_hash(record)}", **record, "commit": _commit()}


def with_plugins(software: dict[str, Any], plugins: Mapping[str, str]) -> dict[str, Any]:
    """Return the record of the software together with users' classes, given by their digests."""
    if not plugins:
        return software
    identity = f"s-{short_hash([software['id'], dict(plugins)])}"
    return software | {"id": identity, "without_plugins": software["id"], "plugins": dict(plugins)}


def describe_cpus() -> str:
    """Return the CPUs that this process may use, such as "0-15"."""
    return format_list({cpu.number for cpu in read_topology().cpus})


def scrub(text: str) -> str:
    """Return a message without folders, network addresses or the host's name."""
    text = re.sub(r"\b\w+://[^\s'\",)]+", "<address>", text)
    text = re.sub(r"(?<![\w.])~?/(?:[^/:'\"\n]+/)+", "", text)
    return re.sub(rf"(?<![\w-]){re.escape(socket.gethostname())}(?![\w-])", "<host>", text)
