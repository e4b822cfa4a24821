"""Which worker ran each task, and when; written as JSON that Perfetto opens."""

import base64
import dataclasses
import gzip
import json
import os
import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from schedulers.tasks.analysis import path_lengths
from schedulers.tasks.graph import Graph, GraphBuilder, Regions

VERSION = 2  # version 1 had no regions and no arrays
_CALLER = 1  # Perfetto's track for whole graphs; the workers' tracks follow it
_GZIP = b"\x1f\x8b"
_UNREADABLE = (
    *(ValueError, LookupError, TypeError, AttributeError, OverflowError, StopIteration),
    *(EOFError, gzip.BadGzipFile, zlib.error),
)


def now() -> int:
    """Return the clock of all traces: CLOCK_MONOTONIC, in nanoseconds."""
    return time.clock_gettime_ns(time.CLOCK_MONOTONIC)


class Transfer(NamedTuple):
    """Bytes that went from one process of a cluster to another. The client has the number -1."""

    source: int
    target: int
    size: int
    start: int
    end: int


class Extent(NamedTuple):
    """What a simulator needs to know of an array that it does not have."""

    itemsize: int
    length: int
    homes: np.ndarray  # int64 [span, 2], as `Scheduler.homes` gives them
    address: int = 0  # of its first element, by which one array is known in several graphs
    touched: bool = True  # whether most of its pages existed before the graph ran


@dataclass(eq=False)
class GraphTrace:
    """One call of `Scheduler.run`, compilation aside. The arrays are int64, by task."""

    graph: Graph
    worker: np.ndarray
    start: np.ndarray
    end: np.ndarray
    began: int
    ended: int
    transfers: list[Transfer] = field(default_factory=list)
    arrays: dict[str, Extent] = field(default_factory=dict)  # those that `graph.regions` names

    def work(self) -> float:
        """Return the seconds spent in tasks."""
        return int((self.end - self.start).sum()) / 1e9

    def critical_path(self) -> float:
        """Return the seconds of the longest chain of dependent tasks."""
        return int(path_lengths(self.graph, self.end - self.start).max(initial=0)) / 1e9


@dataclass(eq=False)
class Trace:
    """Graphs that ran one after another. Whoever runs them sets `began` and `ended`."""

    graphs: list[GraphTrace] = field(default_factory=list)
    began: int = 0
    ended: int = 0
    compile_seconds: float = 0.0  # between `began` and `ended`, and in no graph
    keep_regions: bool = False  # whether schedulers record each graph's `regions` and `arrays`

    def span(self) -> tuple[int, int]:
        """Return `began` and `ended`, or where they were not set, those of the graphs."""
        began = self.began or min((run.began for run in self.graphs), default=0)
        return began, self.ended or max((run.ended for run in self.graphs), default=began)

    def work(self) -> float:
        """Return the seconds spent in tasks."""
        return sum(run.work() for run in self.graphs)

    def critical_path(self) -> float:
        """Return the seconds that the graphs would take on any number of perfect workers."""
        return sum(run.critical_path() for run in self.graphs)

    def outside(self) -> float:
        """Return the seconds spent neither in a graph nor compiling."""
        began, ended = self.span()
        inside = sum(run.ended - run.began for run in self.graphs)
        return max(0.0, (ended - began - inside) / 1e9 - self.compile_seconds)

    def bytes_moved(self) -> int:
        """Return the bytes of data that went from one process of a cluster to another."""
        return sum(moved.size for run in self.graphs for moved in run.transfers)

    def moving_seconds(self) -> float:
        """Return the seconds that this took, summed over transfers, which may overlap."""
        return sum(moved.end - moved.start for run in self.graphs for moved in run.transfers) / 1e9

    def dumps(self) -> str:
        """Return the trace in the Trace Event format, with times in µs since it began."""
        began, ended = self.span()
        workers = {worker for run in self.graphs for worker in run.worker.tolist()}
        tracks = {_CALLER: "graphs"} | {_CALLER + 1 + k: f"worker {k}" for k in sorted(workers)}
        events: list[dict[str, Any]] = [
            {"ph": "M", "name": "thread_name", "pid": 1, "tid": track, "args": {"name": name}}
            for track, name in tracks.items()
        ]
        for index, run in enumerate(self.graphs):
            events += _events(run, began)
            events += _transfer_events(run, index, began)
        about: dict[str, Any] = {"version": VERSION, "began": began, "ended": ended}
        about["compile_seconds"] = self.compile_seconds
        if kept := {k: run for k, run in enumerate(self.graphs) if run.graph.declared}:
            about["regions"] = {
                k: _stored_regions(run, run.graph.declared)  # type: ignore[arg-type]
                for k, run in kept.items()
            }
        return json.dumps({"traceEvents": events, "otherData": about}, separators=(",", ":"))

    @classmethod
    def loads(cls, text: str | bytes) -> "Trace":
        """Read what `dumps` wrote, as text or bytes, which may be compressed with gzip."""
        try:
            document = json.loads(gzip.decompress(text) if text[:2] == _GZIP else text)  # type: ignore[arg-type]
            about = document["otherData"]
            if about["version"] not in range(1, VERSION + 1):
                raise ValueError(f"it has version {about['version']}, and we read up to {VERSION}")
            slices = (event for event in document["traceEvents"] if event["ph"] == "X")
            graphs = [_graph_trace(event, slices, about["began"]) for event in slices]
            for event in document["traceEvents"]:
                if event["ph"] == "b":
                    details = event["args"]
                    start = about["began"] + round(event["ts"] * 1e3)
                    route = (details["source"], details["target"], details["bytes"])
                    moved = Transfer(*route, start, start + details["nanoseconds"])
                    graphs[details["graph"]].transfers.append(moved)
            for index, stored in about.get("regions", {}).items():
                _restore_regions(graphs[int(index)], stored)
            kept = "regions" in about
            return cls(graphs, about["began"], about["ended"], about["compile_seconds"], kept)
        except _UNREADABLE as error:
            cause = error if isinstance(error, ValueError) else repr(error)
            raise ValueError(f"not a trace that can be read: {cause}") from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Trace":
        """Read a trace from a `.json` or `.json.gz` file."""
        try:
            return cls.loads(Path(path).read_bytes())
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None


def _packed(numbers: np.ndarray) -> str:
    """Return integers as text: their differences, byte plane by byte plane, deflated, in Base64."""
    steps = np.diff(numbers.ravel(), prepend=0).astype("<i8")
    return base64.b64encode(zlib.compress(steps.view(np.uint8).reshape(-1, 8).T.tobytes())).decode()


def _unpacked(text: str) -> np.ndarray:
    planes = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8).reshape(8, -1)
    return np.frombuffer(planes.T.tobytes(), "<i8").cumsum(dtype=np.int64)


def _stored_regions(run: GraphTrace, regions: Regions) -> dict[str, Any]:
    arrays = {name: one._replace(homes=_packed(one.homes)) for name, one in run.arrays.items()}  # type: ignore[arg-type]
    return {"columns": list(map(_packed, regions[:5])), "names": regions.names, "arrays": arrays}


def _restore_regions(run: GraphTrace, stored: dict[str, Any]) -> None:
    regions = Regions._make([*map(_unpacked, stored["columns"]), tuple(stored["names"])])
    run.graph = dataclasses.replace(run.graph, declared=regions)
    for name, (itemsize, length, homes, *rest) in stored["arrays"].items():
        run.arrays[name] = Extent(itemsize, length, _unpacked(homes).reshape(-1, 2), *rest)


def _events(run: GraphTrace, origin: int) -> Iterator[dict[str, Any]]:
    """Yield a slice for the graph, then one for each of its tasks."""
    graph = run.graph

    def event(name: str, track: int, start: int, end: int, **details: Any) -> dict[str, Any]:
        times = {"ts": (start - origin) / 1e3, "dur": (end - start) / 1e3}
        place = {"ph": "X", "name": name, "cat": graph.name, "pid": 1, "tid": track}
        return place | times | {"args": details}

    yield event(graph.name, _CALLER, run.began, run.ended, kinds=graph.kinds, tasks=len(graph))
    columns = (graph.arguments, graph.cost, run.worker, run.start, run.end)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    for task, (arguments, cost, worker, start, end) in enumerate(rows):
        details = {"task": task, "arguments": arguments, "cost": cost}
        after = graph.before(task).tolist()
        yield event(graph.kind(task), _CALLER + 1 + worker, start, end, **details, after=after)


def _transfer_events(run: GraphTrace, index: int, origin: int) -> Iterator[dict[str, Any]]:
    """Yield the two ends of an asynchronous slice for each transfer, as these may overlap."""
    for number, (source, target, size, start, end) in enumerate(run.transfers):
        name = "to the client" if target < 0 else f"to worker process {target}"
        event = {"name": name, "cat": "transfer", "id": f"{index}.{number}", "pid": 1}
        details = {"graph": index, "source": source, "target": target, "bytes": size}
        details["nanoseconds"] = end - start
        yield event | {"ph": "b", "ts": (start - origin) / 1e3, "args": details}
        yield event | {"ph": "e", "ts": (end - origin) / 1e3}


def _graph_trace(head: dict[str, Any], slices: Iterator[dict[str, Any]], origin: int) -> GraphTrace:
    """Rebuild a graph from its own slice, taking those of its tasks from `slices`."""

    def times(event: dict[str, Any]) -> tuple[int, int]:
        start = origin + round(event["ts"] * 1e3)
        return start, start + round(event["dur"] * 1e3)

    builder, rows = GraphBuilder(head["name"], head["args"]["kinds"]), []
    for _ in range(head["args"]["tasks"]):
        event = next(slices)
        details = event["args"]
        builder.add(*details["arguments"], after=details["after"], cost=details["cost"])
        rows.append((event["tid"] - _CALLER - 1, *times(event)))
    worker, start, end = np.array(rows, np.int64).reshape(-1, 3).T.copy()
    return GraphTrace(builder.build(None), worker, start, end, *times(head))
