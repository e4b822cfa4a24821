"""From the trace of a run, or from tasks of stated lengths, to the trace on a simulated machine."""

import dataclasses
import functools
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from schedulers import registry
from schedulers.policies.binding import bind
from schedulers.policies.definition import Model
from schedulers.policies.view import Seats
from schedulers.simulation.events import Rules, run_events
from schedulers.simulation.layout import Layout, Memory
from schedulers.simulation.profile import Costs, Machine
from schedulers.tasks.graph import Graph
from schedulers.tasks.trace import GraphTrace, Trace

_SHARES = ("dependency", "slowdown")
_ORIGIN = 1  # of a simulated clock, since a trace takes 0 for a time that is not known


class Simulated(NamedTuple):
    """One simulated run."""

    seconds: float
    trace: Trace
    remote_share: float | None  # of the tasks' bytes; None if the trace has no regions
    model: str
    profile: str


def stated_trace(graphs: Iterable[tuple[Graph, Any]]) -> Trace:
    """Return the trace of one worker that runs these graphs, given the seconds of their tasks."""
    trace = Trace(began=_ORIGIN, ended=_ORIGIN)
    for graph, given in graphs:
        seconds = np.asarray(given, float)
        if seconds.shape not in ((), (len(graph),)) or not np.all((seconds >= 0) & (seconds < 1e6)):
            raise ValueError(
                f"graph {graph.name!r} needs a length of at least 0 seconds "
                f"for each of its {len(graph)} tasks"
            )
        lengths = np.broadcast_to(np.rint(1e9 * seconds).astype(np.int64), len(graph))
        end, began = trace.ended + np.cumsum(lengths), trace.ended
        trace.ended += int(lengths.sum())
        worker = np.zeros(len(graph), np.int64)
        trace.graphs.append(GraphTrace(graph, worker, end - lengths, end, began, trace.ended))
    return trace


class Replay:
    """A trace, ready to be run on a machine under any policy, with at most a worker to a core.

    The trace should be that of one worker, with its regions; `traced` describes the machine that
    it was taken on. With `memory` false, every task takes just as long as it did in the trace.
    """

    def __init__(
        self, trace: Trace, machine: Machine, traced: Machine | None = None, memory: bool = True
    ) -> None:
        self.trace, self.machine, self._topology = trace, machine, machine.topology
        runs = trace.graphs if memory else [dataclasses.replace(g, arrays={}) for g in trace.graphs]
        self._layout = Layout(runs, machine, traced)

    def run(
        self,
        model: Model,
        workers: int,
        costs: Costs,
        pinning: str = "none",
        placement: str = "first-touch",
    ) -> Simulated:
        """Simulate the graphs one after another. The time between them stays as it was.

        Workers that are not pinned lie as `scatter` puts them, as Linux spreads busy threads.
        """
        cpus = self._topology.assign(workers, "scatter" if pinning == "none" else pinning)
        seats, memory = Seats.of(self._topology, cpus), Memory(self._layout, cpus, placement)
        costs = Costs(
            *(float(v) * (1 if k in _SHARES else 1e-6) for k, v in costs._asdict().items())
        )
        submission = self.machine.submission.get(model.runtime, model.submission)
        gaps, now, runs = self._gaps(), _ORIGIN, []
        for index, run in enumerate(self.trace.graphs):
            now += gaps[index]
            times, seconds = np.zeros((3, 0), np.int64), 0.0
            if len(run.graph):
                pages, traffic = memory.for_graph(index)
                bound = bind(
                    model.policy, run.graph, seats, functools.partial(memory.locate, index)
                )
                rules = _rules(model, submission, bound.view.workers, costs)
                lengths = (run.end - run.start) / 1e9 * (1 + costs.slowdown)
                tasks, seconds = run_events(bound, rules, lengths, pages, traffic)
                before = costs.launch / 2
                if rules.submitter < 0:
                    before += costs.submit * tasks["weight"].sum()
                start, end = (now + _nanoseconds(before + tasks[key]) for key in ("start", "end"))
                times = np.stack([tasks["worker"], start, end])
                seconds += before + costs.launch / 2
            ended = now + int(_nanoseconds(seconds))
            graph = dataclasses.replace(run.graph, access=None, declared=None)
            runs.append(GraphTrace(graph, times[0], times[1], times[2], now, ended))
            now = ended
        trace = Trace(runs, _ORIGIN, now + gaps[-1])
        seconds = (trace.ended - _ORIGIN) / 1e9
        return Simulated(seconds, trace, memory.remote_share, model.name, self.machine.name)

    def _gaps(self) -> list[int]:
        """Return the nanoseconds before each graph and after the last, less those of compiling."""
        began, ended = self.trace.span()
        marks = [began, *(t for run in self.trace.graphs for t in (run.began, run.ended)), ended]
        gaps = np.diff(marks)[::2].clip(0)
        return _nanoseconds(gaps * (self.trace.outside() / (gaps.sum() or 1))).tolist()


def _nanoseconds(seconds: Any) -> np.ndarray:
    return np.rint(1e9 * seconds).astype(np.int64)


def _rules(model: Model, submission: str, workers: int, costs: Costs) -> Rules:
    submitter = {"worker": 0, "thread": workers}.get(submission, -1)
    pending = queue = math.inf
    if submitter == 0 and model.pending_limit:
        pending = float(model.pending_limit * workers)
    if submitter == 0 and model.queue_limit:  # on one thread, libomp runs each task as it is made
        queue = float(model.queue_limit * (workers > 1))
    ranked = getattr(model.policy, "priorities", False) is True
    central, descending = bool(model.central), bool(model.policy.descending)
    return Rules(costs, workers, central, descending, submitter, ranked, pending, queue)


def simulate(
    work: Trace | Graph,
    scheduler: Any = "threads",
    threads: int | None = None,
    *,
    machine: str | os.PathLike[str] | Machine = "paper",
    seconds: Any = None,
    **options: Any,
) -> Simulated:
    """Simulate a scheduler on a machine, by default with a worker on each of its cores.

    `work` is the trace of a run on one worker, or a graph whose tasks take `seconds`: one number,
    or one for each. `scheduler` and `options` are as for `create`, and its runtime need not be
    installed. The result has `seconds`, `trace`, `remote_share`, `model` and `profile`.
    """
    if isinstance(work, Trace) != (seconds is None):
        raise ValueError("give a trace, or else a graph with the seconds of its tasks")
    described = Machine.load(machine)
    made = registry.create(scheduler, described.cores if threads is None else threads, **options)
    if (model := made.simulation_model()) is None:
        raise ValueError(unmodelled(made.name))
    if (costs := costs_of(described, own_key(made.name, options), model)) is None:
        raise ValueError(
            f"the machine {described.name} has no costs for the runtime {model.runtime}; "
            f"it has {', '.join(described.costs) or 'none'}"
        )
    trace = work if isinstance(work, Trace) else stated_trace([(work, seconds)])
    replay, placement = Replay(trace, described.with_room_for(made.threads)), made.placement
    return replay.run(model, made.threads, costs, placement.pinning, placement.policy)


def own_key(scheduler: str, options: Mapping[str, Any]) -> str:
    """Return the name of a scheduler's own costs in a profile, as in `starpu policy=dmda`."""
    kept = sorted(options.keys() - {"pinning", "placement"})
    words = [scheduler, *(f"{key}={os.path.basename(str(options[key]))}" for key in kept)]
    return os.path.basename(" ".join(words))


def costs_of(machine: Machine, key: str, model: Model) -> Costs | None:
    """Return a scheduler's own costs on a machine, or else its runtime's, if there are any."""
    return machine.costs.get(key, machine.costs.get(model.runtime))


def unmodelled(name: str) -> str:
    """Return the reason that a scheduler without a model is not simulated."""
    return f"unmodelled: the scheduler {name} declares no model of how it chooses tasks"
