"""Estimating a suite's parallel runs from traces taken on one thread."""

from dataclasses import replace
from typing import Any

import pandas as pd

from experiments.configuration import SERIAL, Configuration
from experiments.explain.overhead import costs, measure_overheads
from experiments.explain.replay import policy_of, replay
from experiments.explain.traffic import Bandwidth
from experiments.measure.campaign import Campaign
from experiments.measure.estimates import serial_seconds
from experiments.measure.process import RunError
from experiments.measure.progress import meter
from experiments.store.csv_io import CsvRow
from experiments.store.directory import MACHINE_FILE, open_directory, read_record, warn
from experiments.store.results import DirectoryPath, load, load_side_file
from experiments.store.schemas import OVERHEAD, UNAVAILABLE, UNSUPPORTED
from experiments.suites.plan import Entry, Plan, shares_memory
from schedulers import registry
from schedulers.tasks.trace import Trace

LONG = 30.0  # forecast seconds on one thread, from which one trace serves all the larger counts
_KEPT = (
    *("rank", "digest", "fault", "tasks", "known_pivots", "d_rows", "d_columns", "d_rank"),
    *("disturbed", "others_cpu_seconds", "steal_seconds"),
)


class Simulation(Campaign):
    """A campaign whose samples are replays. Rivals replay the same traces."""

    session = "experiments.explain.traffic:CountingReduction"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._overheads = load_side_file([self.directory.path], OVERHEAD)
        self._bandwidth = Bandwidth.of(read_record(self.directory.path / MACHINE_FILE))
        self._traces: dict[tuple[Configuration, int], tuple[CsvRow, Trace]] = {}
        self._traced_round: tuple[str, int] | None = None

    def _cut_for(self, run: Configuration) -> int:
        """Return the number of workers for which the graphs of a run's trace are cut."""
        algorithm = dict(run.algorithm)
        long = serial_seconds(self._facts(run.matrix), algorithm) >= LONG
        others = (entry.configuration for entry in self.plan.entries)
        most = max(other.threads for other in others if other.baseline() == run.baseline())
        shared = long and run.threads > self.directory.cores
        return int(algorithm.get("cut_for", most if shared else run.threads))

    def _traced(self, entry: Entry, number: int) -> tuple[CsvRow, Trace]:
        run = entry.configuration
        if self._traced_round != (run.matrix, number):
            self._traced_round, self._traces = (run.matrix, number), {}
        source = run.baseline()
        # Worker processes run on shared pages, and the input is copied there. Both show only in
        # such a scheduler's own trace.
        if not registry.backend(run.scheduler).in_process:
            source = replace(source, scheduler=run.scheduler, options=run.options)
        key = source, self._cut_for(run)
        if key not in self._traces or self._traces[key][0].get("disturbed"):
            columns, text = self.reduce(entry, source, trace=True, cut_for=key[1])
            self._traces[key] = columns, Trace.loads(text or "")
        return self._traces[key]

    def sample(self, entry: Entry, number: int) -> CsvRow:
        run, known = entry.configuration, self._overheads
        if not run.simulated:
            columns = super().sample(entry, number)
            return {key: value for key, value in columns.items() if key != "task_bytes"}
        if reason := registry.unavailable(run.scheduler, **dict(run.options)):
            raise RunError(UNAVAILABLE, reason)
        if not shares_memory(run.scheduler):
            raise RunError(UNSUPPORTED, "the simulator has no model of moving data")
        own = known[(known["scheduler"] == run.scheduler) & (known["options"] == run.options_text)]
        own = own[own["threads"] == min(run.threads, self.directory.cores)]
        if own.empty:
            raise RunError(UNAVAILABLE, "its overheads could not be measured")
        columns, trace = self._traced(entry, number)
        policy = policy_of(run.scheduler, dict(run.options))
        cost = costs(own)

        def on(workers: int, bandwidth: Bandwidth | None = self._bandwidth) -> float:
            return replay(trace, policy, workers, cost, columns, bandwidth)

        seconds, fewer = on(run.threads), [2**k for k in range((run.threads - 1).bit_length())]
        return {
            **{key: columns[key] for key in columns if key in _KEPT or key.startswith("used_")},
            "seconds": seconds,
            "bandwidth_seconds": seconds - on(run.threads, None) if self._bandwidth else None,
            "curve": " ".join(f"{workers}:{on(workers):.5g}" for workers in fewer),
            "work_seconds": trace.work(),
            "critical_path_seconds": trace.critical_path(),
            "outside_seconds": trace.outside(),
        }


def simulate(
    plan: Plan, out: DirectoryPath, retry: bool = False, progress: bool = True
) -> pd.DataFrame:
    """Add a simulated twin of each parallel configuration to `out`, and return all runs there.

    The overheads are measured, unless the directory has them, and so is every configuration that
    has a core for each thread: the serial ones for the speed-ups, the others for the error.
    """
    with open_directory(out) as directory:
        entries = []
        for entry in plan.entries:
            run = entry.configuration
            twins = [replace(run, simulated=True)] * (run.scheduler != SERIAL)
            for twin in [run] * (run.threads <= directory.cores) + twins:
                entries.append(replace(entry, configuration=twin, trace=False, precision=0.0))
        wanted = {
            Configuration("", run.scheduler, min(run.threads, directory.cores), run.options): None
            for run in (entry.configuration for entry in entries)
            if run.simulated
            and not registry.unavailable(run.scheduler, **dict(run.options))
            and shares_memory(run.scheduler)
        }
        for failure in measure_overheads(directory, list(wanted), ladder=False, progress=progress):
            warn(failure)
        with meter(sum(entry.repeat for entry in entries), progress) as steps:
            Simulation(replace(plan, entries=entries), directory, steps, retry).carry_out()
    return load(out)
