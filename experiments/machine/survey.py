"""All that is found out about a machine, for `gbla-bench machine` and for a results directory."""

import contextlib
import datetime
import json
import socket
from pathlib import Path
from typing import Any

import platformdirs

from experiments.configuration import short_hash
from experiments.machine import conditions, hardware
from schedulers import registry
from schedulers.machine.sysfs import ROOT
from schedulers.machine.topology import read_topology
from schedulers.support.memory import available_memory
from schedulers.support.safe_write import atomic_write

_VERSION = 2  # of the file of recent measurements
_RECENT = datetime.timedelta(hours=1)
_LOAD_SECONDS = 0.5  # for which the command watches other processes


def list_runtimes() -> list[dict[str, Any]]:
    """Return each scheduler on each of its runtimes, with the reason if it cannot run here."""
    found = []
    for name in registry.names():
        choices: tuple[dict[str, str], ...] = ({},)
        with contextlib.suppress(ValueError):  # a plug-in that cannot be loaded, as will be said
            choices = registry.backend(name).runtimes
        for options in choices:
            reason = registry.unavailable(name, **options)
            found.append(
                {"scheduler": name, "options": options, "available": not reason, "reason": reason}
            )
    return found


def _recent_file() -> Path:
    """Return the file of recent measurements for this host, these CPUs and this compiled code."""
    from numba import config

    topology = read_topology()
    key: list[Any] = [socket.gethostname(), hardware.describe_processor(), topology.cpus]
    key += [topology.usable_cpus, topology.memory_nodes, config.CPU_NAME, config.CPU_FEATURES]
    return platformdirs.user_cache_path("gbla") / "machines" / f"{_VERSION}-{short_hash(key)}.json"


def measure(load: float) -> dict[str, Any]:
    """Measure this machine under the `other_load` given, and keep the figures for an hour."""
    from experiments.machine.rates import measure_rates  # which imports the kernels

    taken = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    figures = measure_rates(read_topology()) | {"taken": taken, "other_load": load}
    with contextlib.suppress(OSError, ValueError):  # a cache that cannot be written
        path = _recent_file()
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(json.dumps(figures).encode())
    return figures


def recent_measurements(load: float) -> dict[str, Any]:
    """Return the last hour's figures, unless they were disturbed and now can be taken in peace."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        figures = dict(json.loads(_recent_file().read_bytes()))
        age = datetime.datetime.now(datetime.UTC) - datetime.datetime.fromisoformat(
            figures["taken"]
        )
        spoilt = conditions.is_disturbing(figures["other_load"])
        if abs(age) < _RECENT and (conditions.is_disturbing(load) or not spoilt):
            return figures
    return measure(load)


def warnings_here(load: float) -> list[str]:
    return [*conditions.settings_warnings(), *conditions.process_warnings(load)]


def survey(root: Path | None = None) -> dict[str, Any]:
    """Describe and measure this machine, or only describe the one whose tree is at `root`."""
    tree = root or ROOT
    found = hardware.describe_processor(tree) | hardware.describe_topology(tree)
    found["memory_gib"] = hardware.gibibytes(hardware.total_memory(tree))
    if root is not None:
        unknown = dict.fromkeys(("available_gib", "runtimes", "measurements"))
        return found | unknown | {"warnings": list(conditions.settings_warnings(root))}
    load = conditions.other_load(_LOAD_SECONDS)
    return found | {
        "available_gib": hardware.gibibytes(available_memory()),
        "measurements": measure(load),  # before a runtime is loaded, whose threads might spin
        "runtimes": list_runtimes(),
        "warnings": warnings_here(load),
    }
