"""Taking simulated samples: tracing a workload on one thread, and replaying it on a machine."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from experiments.configuration import Configuration
from experiments.measure.campaign import Campaign
from experiments.measure.process import RunError
from experiments.simulation import here
from experiments.simulation.waiting_list import with_waiting_list
from experiments.store.csv_io import CsvRow
from experiments.store.schemas import FAILED, UNAVAILABLE, UNSUPPORTED
from experiments.suites.plan import Entry
from schedulers import registry
from schedulers.base import Scheduler
from schedulers.policies.definition import Model, PolicyError
from schedulers.simulation.profile import Costs, Machine
from schedulers.simulation.replay import Replay, costs_of, own_key, stated_trace, unmodelled
from schedulers.tasks.trace import Trace

PROFILE_FILE = "profile.toml"  # in a results directory: this machine, as far as it was measured
LONG = 30.0  # forecast seconds on one thread, from which one trace serves all the larger counts
_DRAWN = 50_000  # tasks, beyond which a simulated trace is stored only on request
_KEPT = (
    *("rank", "digest", "fault", "tasks", "known_pivots", "d_rows", "d_columns", "d_rank"),
    *("disturbed", "others_cpu_seconds", "steal_seconds"),
)


class Source(NamedTuple):
    """The tasks that are simulated: traced on one thread, or else stated by their workload."""

    trace: Trace
    columns: CsvRow
    stated: bool

    def kept(self) -> CsvRow:
        """Return the columns of the traced run that also describe a simulated one."""
        return {k: v for k, v in self.columns.items() if k in _KEPT or k.startswith("used_")}


def modelled(run: Configuration) -> tuple[Scheduler, Model]:
    """Return a run's scheduler, which is never started and needs no runtime, and its model."""
    try:
        scheduler = registry.create(run.scheduler, run.threads, **dict(run.options))
    except ValueError as error:
        status = UNAVAILABLE if registry.unavailable(run.scheduler) else UNSUPPORTED
        raise RunError(status, str(error)) from None
    if (model := scheduler.simulation_model()) is None:
        raise RunError(UNSUPPORTED, unmodelled(run.columns()["scheduler"]))
    return scheduler, model


class Simulation(Campaign):
    """A campaign that also has simulated entries. Within a round, rivals share their traces."""

    machines: Mapping[str, Machine] = {}  # by name, but for this machine

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._here: Machine | None = None
        self._traced_round: tuple[str, int] | None = None
        self._sources: dict[Any, Source] = {}
        self._served: dict[Any, set[Configuration]] = {}  # by each trace

    def this_machine(self) -> Machine:
        if self._here is None:
            path = self.directory.path / PROFILE_FILE
            self._here = Machine.load(path) if path.exists() else here.hardware()
        return self._here

    def costs(self, run: Configuration, model: Model) -> tuple[Costs, str]:
        """Return a scheduler's costs, and what had to be assumed. They are measured only once."""
        options = dict(run.options)
        key, profile = own_key(run.scheduler, options), self.machines.get(run.profile)
        if profile and (costs := costs_of(profile, key, model)) is not None:
            return costs, ""
        if key not in (machine := self.this_machine()).costs:
            if reason := registry.unavailable(run.scheduler, **options):
                lack = f"{run.profile} has no costs for {model.runtime}, and " * bool(profile)
                raise RunError(UNAVAILABLE, lack + reason)
            if not machine.costs:
                here.warn_if_busy(
                    f"they are kept in {PROFILE_FILE}, so delete it later to measure again"
                )
            self.meter.doing(f"costs of {key}")
            costs = here.measure_costs(machine, run.scheduler, options)
            self._here = machine = replace(machine, costs={**machine.costs, key: costs})
            machine.save(self.directory.path / PROFILE_FILE)
        return machine.costs[key], f"the costs of {key} on this machine" * bool(profile)

    def _counts(self, run: Configuration) -> list[int]:
        """Return the numbers of workers that are simulated on a run's curve."""
        others = (entry.configuration for entry in self.plan.entries)
        return [one.threads for one in others if replace(one, threads=run.threads) == run]

    def _source(self, entry: Entry, number: int) -> Source:
        run, workload = entry.configuration, self.workload(entry.configuration)
        if self._traced_round != (run.workload, number):
            self._traced_round, self._sources = (run.workload, number), {}
        weak, serial, workers = self.plan.subjects[run.workload].weak, run.baseline(), run.threads
        if (key := (serial, workers)) in self._sources:
            return self._sources[key]
        if (graphs := workload.stated_graphs(workers)) is not None:
            self._sources = {key: Source(stated_trace(graphs), {}, True)}
            return self._sources[key]
        long = self.serial_seconds(run) >= LONG and workers > self.directory.cores
        if long and not weak:
            workers = max(self._counts(run))
        # Worker processes run on shared pages, and the input is copied there. Both show only in
        # such a scheduler's own trace.
        if not registry.backend(run.scheduler).in_process:
            serial = replace(serial, scheduler=run.scheduler, options=run.options)
        cut = serial, workers * weak, repr(workload.as_for(workers))
        # A run comes again in one round only if its trace was disturbed. So do its rivals then.
        if cut not in self._sources or run in self._served[cut]:
            self._sources[cut], self._served[cut] = self.trace_of(entry, serial, workers), set()
        self._served[cut].add(run)
        return self._sources[cut]

    def trace_of(self, entry: Entry, run: Configuration, workers: int | None = None) -> Source:
        """Trace a real run, with the graphs that are made for so many workers."""
        columns, text = self.traced(entry, run, workers)[:2]
        return Source(Trace.loads(text or ""), columns, False)

    def simulate(self, entry: Entry, number: int) -> CsvRow:
        run = entry.configuration
        scheduler, model = modelled(run)
        costs, assumed = self.costs(run, model)
        source = self._source(entry, number)
        profile = self.machines.get(run.profile) or self.this_machine()
        machine = profile.with_room_for(run.threads)
        traced = None if source.stated else self.this_machine()
        replays: dict[Any, Replay] = {}

        def on(workers: int, memory: bool = True) -> Any:
            trace = with_waiting_list(source.trace, workers, source.columns)
            if (key := (memory, workers * (trace is not source.trace))) not in replays:
                replays[key] = Replay(trace, machine, traced, memory)
            where = scheduler.placement.pinning, scheduler.placement.policy
            return replays[key].run(model, workers, costs, *where)

        below = max([0, *(count for count in self._counts(run) if count < run.threads)])
        fewer = [2**k for k in range(below.bit_length(), (run.threads - 1).bit_length())]
        weak = self.plan.subjects[run.workload].weak
        try:
            result = on(run.threads)
            curve = " ".join(f"{n}:{on(n).seconds:.5g}" for n in fewer if not weak)
            plain = result if result.remote_share is None else on(run.threads, memory=False)
        except (PolicyError, ValueError) as error:
            raise RunError(FAILED, str(error)) from None
        tasks = sum(len(one.graph) for one in result.trace.graphs)
        asked = any(self.plan.suite.tables[title].get("trace") for title in entry.tables)
        if entry.trace and (asked or tasks <= _DRAWN):
            self.directory.save_trace(run.identifier, result.trace.dumps())
        extended = machine.name.removeprefix(profile.name).removeprefix(", ")
        return {
            "tasks": tasks,
            **source.kept(),
            "serial_seconds": self._serial_seconds(run, source),
            "seconds": result.seconds,
            "model": model.name,
            "assumed": "; ".join(filter(None, [extended, assumed])),
            "remote_share": result.remote_share,
            "pinning": scheduler.placement.pinning,
            "placement": scheduler.placement.policy,
            "curve": curve,
            "task_seconds": result.trace.work(),
            "bandwidth_seconds": result.seconds - plain.seconds,
            "work_seconds": source.trace.work(),
            "critical_path_seconds": source.trace.critical_path(),
            "outside_seconds": source.trace.outside(),
        }

    def _serial_seconds(self, run: Configuration, source: Source) -> float | None:
        """Return the time against which the speed-up is taken, or None for the measured one.

        The trace's own time is as noisy as the simulated one, and so the noise cancels. But it
        will not do if the serial run has other graphs, or if it includes a scheduler's copying.
        """
        weak = self.plan.subjects[run.workload].weak
        if weak and source.stated:
            return stated_trace(self.workload(run.baseline()).stated_graphs(1) or []).work()
        if not source.stated:
            differs = weak or self.workload(run).as_for(run.threads)
            if differs or not registry.backend(run.scheduler).in_process:
                return None
        return source.trace.work() + source.trace.outside()
