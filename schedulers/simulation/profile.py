"""The description of a machine and of its runtimes' costs, and the TOML file that holds one."""

import dataclasses
import itertools
import json
import math
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from schedulers.machine.topology import Cpu, Topology
from schedulers.policies.definition import SUBMISSIONS
from schedulers.support.safe_write import atomic_write
from schedulers.support.sizes import parse_size

VERSION = 1
LOCAL_DISTANCE = 10  # as firmware states the distance of a node from itself
_SHIPPED = Path(__file__).with_name("profiles")
_COUNTS = ("nodes", "cores_per_node", "caches_per_node")
_BANDWIDTHS = ("core_bandwidth", "cache_bandwidth", "node_bandwidth", "remote_bandwidth")
_KEYS = (*_COUNTS, "cache_size", "distance", *_BANDWIDTHS)
_MOST_NODES, _MOST_CORES = 64, 4096


class Costs(NamedTuple):
    """What a runtime costs. All but `dependency` and `slowdown` are in microseconds.

    `submit`, `dispatch`, `lock` and `interference` are those of a task without dependencies.
    """

    launch: float = 0.0  # to start and end a graph
    submit: float = 0.0  # for the one submitting thread to create a task
    dispatch: float = 0.0  # for a worker to handle a task, side by side with other workers
    lock: float = 0.0  # for which a task holds the central lock, if the runtime has one
    contention: float = 0.0  # added to a use of the queues by each worker that waits or polls
    wake: float = 0.0  # before an idle worker sees a ready task
    interference: float = 0.0  # added to ending a task while the submitter is still at work
    dependency: float = 0.0  # the share by which each dependency raises a task's costs
    slowdown: float = 0.0  # the share by which tasks run longer under this runtime


@dataclass(frozen=True)
class Machine:
    """A machine of equal NUMA nodes, as the simulator sees it. Bandwidths are in GB/s.

    >>> machine = Machine.load("paper:remote_bandwidth=2")
    >>> machine.cores, machine.remote_bandwidth
    (32, 2.0)
    """

    name: str
    nodes: int
    cores_per_node: int
    caches_per_node: int  # of the last level
    cache_size: int  # the bytes of each
    core_bandwidth: float  # of one core alone, from its own node's memory
    cache_bandwidth: float  # of one core, from the shared cache
    node_bandwidth: float  # of one node's memory, to all cores together
    remote_bandwidth: float  # of all cores of a node, from the memory of the nearest other
    distance: float | list[list[float]] = 20  # between any two nodes, or for each pair
    costs: Mapping[str, Costs] = field(default_factory=dict)  # by runtime
    submission: Mapping[str, str] = field(default_factory=dict)  # where it differs from ours
    about: str = ""

    @property
    def cores(self) -> int:
        """The number of cores in all nodes."""
        return self.nodes * self.cores_per_node

    @property
    def distances(self) -> np.ndarray:
        """The distance from each node to each, which is 10 to itself."""
        distances = np.broadcast_to(np.array(self.distance, float), (self.nodes,) * 2).copy()
        np.fill_diagonal(distances, LOCAL_DISTANCE)
        return distances

    @property
    def topology(self) -> Topology:
        """The same machine as the schedulers see a real one."""
        cpus = []
        for node, place in itertools.product(range(self.nodes), range(self.cores_per_node)):
            cache = place * self.caches_per_node // self.cores_per_node
            first = -(-cache * self.cores_per_node // self.caches_per_node)
            origin = node * self.cores_per_node
            cpus.append(Cpu(node, origin + first, origin + place, origin + place))
        distances = {(a, b): round(far) for (a, b), far in np.ndenumerate(self.distances)}
        return Topology(tuple(cpus), distances, {node: node for node in range(self.nodes)})

    def with_room_for(self, workers: int) -> "Machine":
        """Return this machine or, if it has too few cores, a larger one whose name says so.

        A machine of several nodes gets more nodes. One of a single node gets more cores, with as
        much cache and bandwidth for each as it has now.
        """
        if workers <= self.cores:
            return self
        count = math.ceil(workers / self.cores_per_node)
        if count * self.cores_per_node > _MOST_CORES or (self.nodes > 1 and count > _MOST_NODES):
            raise ValueError(f"the machine {self.name} cannot be extended to {workers} workers")
        if self.nodes > 1:
            distances = np.full((count, count), self.distances.max())
            distances[: self.nodes, : self.nodes] = self.distances
            name = f"{self.name}, extended to {count} nodes"
            return dataclasses.replace(self, name=name, nodes=count, distance=distances.tolist())
        return dataclasses.replace(
            self,
            name=f"{self.name}, extended to {count * self.cores} cores",
            cores_per_node=count * self.cores,
            caches_per_node=count * self.caches_per_node,
            node_bandwidth=count * self.node_bandwidth,
        )

    @classmethod
    def load(cls, source: "str | os.PathLike[str] | Machine") -> "Machine":
        """Read a shipped profile or a file, with any changes: `paper:nodes=2,threads.lock=0.5`."""
        if isinstance(source, Machine):
            return source
        machines = sweep(source)
        if len(machines) > 1:
            raise ValueError(f"{source} is a sweep of {len(machines)} machines: give one value")
        return machines[0]

    def dumps(self) -> str:
        """Return the text of a profile."""
        lines = [f"version = {VERSION}"]
        for key in ("name", "about", *_KEYS):
            unit = "  # GB/s" * (key in _BANDWIDTHS)
            lines.append(f"{key} = {json.dumps(getattr(self, key), ensure_ascii=False)}{unit}")
        for runtime, costs in self.costs.items():
            lines += ["", f"[costs.{json.dumps(runtime)}]  # in µs, but for the shares"]
            lines += [f"{key} = {value:.4g}" for key, value in costs._asdict().items() if value]
            if runtime in self.submission:
                lines.append(f'submission = "{self.submission[runtime]}"')
        return "\n".join(lines) + "\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a profile that `load` reads."""
        with atomic_write(path) as file:
            file.write(self.dumps().encode())


def shipped_names() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def sweep(source: str | os.PathLike[str]) -> list[Machine]:
    """Return a machine for each combination of the values in `NAME:key=a,b,other=c`."""
    text = os.fspath(source)
    name, _, changes = text.rpartition(":")
    if "=" not in changes or not name or os.path.isfile(text):
        name, changes = text, ""
    try:
        document, values = _read(name), _changes(changes)
        choices = (
            dict(zip(values, row, strict=True)) for row in itertools.product(*values.values())
        )
        return [_checked(_changed(document, choice)) for choice in choices]
    except ValueError as error:
        raise ValueError(f"machine {text}: {error}") from None


def _read(name: str) -> dict[str, Any]:
    path = _SHIPPED / f"{name}.toml" if name in shipped_names() else Path(name).expanduser()
    try:
        document = tomllib.loads(path.read_bytes().decode("utf-8-sig"))
    except FileNotFoundError:
        shipped = ", ".join(shipped_names())
        raise ValueError(f"it is no file, and no shipped profile ({shipped})") from None
    except OSError as error:
        raise ValueError(f"it cannot be read ({error.strerror})") from None
    except ValueError as error:
        hint = "`gbla-bench machine --out FILE` writes one"
        raise ValueError(f"it is not a profile in TOML ({error}); {hint}") from None
    if "version" not in document:
        raise ValueError(f"it is not a profile, which has the line `version = {VERSION}`")
    if (version := document.pop("version")) != VERSION:
        raise ValueError(f"it has version {version!r}, and this release reads version {VERSION}")
    return {"name": path.stem} | document


def _changes(text: str) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    for part in filter(None, map(str.strip, text.split(","))):
        key, equals, value = part.rpartition("=")
        if equals and key in values:
            raise ValueError(f"{key} is given twice; write a sweep as {key}=a,b")
        if equals:
            values[key] = []
        elif not values:
            raise ValueError(f"expected key=value, not {part!r}")
        values[next(reversed(values))].append(value)
    return values


def _changed(document: dict[str, Any], choice: dict[str, str]) -> dict[str, Any]:
    """Return the document with these values, and with a name that states them."""
    document = json.loads(json.dumps(document, default=str))
    for key, text in choice.items():
        try:
            value: Any = int(text) if text.isdecimal() else float(text)
        except ValueError:
            value = text
        runtime, _, cost = key.removeprefix("costs.").rpartition(".")
        if runtime and not isinstance(
            _table(document.get("costs", {}), "costs").get(runtime), dict
        ):
            raise ValueError(f"it has no costs for {runtime!r} to change")
        (document["costs"][runtime] if runtime else document)[cost] = value
    if choice:
        stated = ",".join(f"{key}={text}" for key, text in choice.items())
        document["name"] = f"{document['name']}:{stated}"
    return document


def _table(value: Any, key: str, known: tuple[str, ...] | None = None) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{key} must be a table, not {value!r}")
    if known and (unknown := [name for name in value if name not in known]):
        raise ValueError(f"{key} has no key {unknown[0]!r}; choose from {', '.join(known)}")
    return value


def _number(value: Any, key: str, least: float) -> float:
    if type(value) not in (int, float) or not least <= value < 1e12:
        raise ValueError(f"{key} must be a number of at least {least:g}, not {value!r}")
    return float(value)


def _distance(value: Any, nodes: int) -> float | list[list[float]]:
    if not isinstance(value, list):
        return _number(value, "distance", LOCAL_DISTANCE)
    if len(value) != nodes or not all(isinstance(row, list) and len(row) == nodes for row in value):
        raise ValueError(f"distance must be one number, or {nodes} rows of {nodes} for the nodes")
    return [[_number(far, "each distance", LOCAL_DISTANCE) for far in row] for row in value]


def _checked(document: dict[str, Any]) -> Machine:
    found: dict[str, Any] = {"caches_per_node": 1, "distance": 2 * LOCAL_DISTANCE} | document
    _table(found, "a profile", ("name", "about", *_KEYS, "costs"))
    if found.get("nodes") == 1:
        found.setdefault("remote_bandwidth", found.get("node_bandwidth"))
    if missing := [key for key in _KEYS if key not in found]:
        raise ValueError(f"it lacks {', '.join(missing)}")
    for key in _COUNTS:
        if type(found[key]) is not int or found[key] < 1:
            raise ValueError(f"{key} must be a whole number of at least 1, not {found[key]!r}")
    if found["nodes"] > _MOST_NODES or found["nodes"] * found["cores_per_node"] > _MOST_CORES:
        raise ValueError(f"at most {_MOST_NODES} nodes and {_MOST_CORES} cores can be simulated")
    if found["caches_per_node"] > found["cores_per_node"]:
        raise ValueError("caches_per_node must not exceed cores_per_node")
    try:
        found["cache_size"] = parse_size(found["cache_size"])
    except ValueError:
        cause = f"cache_size must be a size such as 32MiB, not {found['cache_size']!r}"
        raise ValueError(cause) from None
    found |= {key: _number(found[key], f"{key} (in GB/s)", 1e-3) for key in _BANDWIDTHS}
    found["distance"] = _distance(found["distance"], found["nodes"])
    costs, submission = {}, {}
    for runtime, table in _table(found.pop("costs", {}), "costs").items():
        where = f"costs.{runtime}"
        table = dict(_table(table, where, (*Costs._fields, "submission")))
        if "submission" in table:
            submission[runtime] = table.pop("submission")
            if submission[runtime] not in SUBMISSIONS:
                raise ValueError(f"{where}.submission must be one of {', '.join(SUBMISSIONS)}")
        costs[runtime] = Costs(**{key: _number(table[key], f"{where}.{key}", 0) for key in table})
    found |= {key: str(found.get(key, "")) for key in ("name", "about")}
    return Machine(**found, costs=costs, submission=submission)
