"""Why one traced run took longer than another, from Python."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from experiments.analysis.summary import summarise
from experiments.explain.accounts import Account, Run, cause, read_accounts
from experiments.show.timeline import gantt_figure
from experiments.store.results import load, source_names
from schedulers.tasks.trace import Trace

_PARTS = ("whole", "inside", "starved", "late", "outside")
_COLUMNS = ("seconds", "in_tasks", "no_task_ready", "scheduler_late", "outside_graphs")


@dataclass(frozen=True)
class Diagnosis:
    """Traced runs side by side, the fastest first. Printing it says why the others lost."""

    accounts: Sequence[Account]

    def _labels(self) -> list[str]:
        """Name the runs by their schedulers, and by whatever else tells them apart."""
        runs = [one.run for one in self.accounts]
        fields = ("workload", "algorithm", "threads", "kind", "profile")
        differing = [name for name in fields if len({getattr(run, name) for run in runs}) > 1]
        if len({run.rival for run in runs}) == len(runs):
            differing = []
        words = ([run.rival, *(str(getattr(run, name)) for name in differing)] for run in runs)
        return [", ".join(filter(None, own)) for own in words]

    @property
    def time(self) -> pd.DataFrame:
        """A row for each run: its `seconds`, the four parts that add up to them, and more."""
        rows = [
            {name: getattr(one, part) for name, part in zip(_COLUMNS, _PARTS, strict=True)}
            | {"critical_path": one.trace.critical_path(), "threads": len(one.busy)}
            for one in self.accounts
        ]
        return pd.DataFrame(rows, pd.Index(self._labels(), name="run"))

    @property
    def kinds(self) -> pd.DataFrame:
        """The seconds in each kind of task, summed over the workers, with a column for each run."""
        columns = ({name: own.seconds for name, own in one.kinds.items()} for one in self.accounts)
        frame = pd.DataFrame(dict(zip(self._labels(), columns, strict=True)))
        return frame.fillna(0.0).rename_axis("kind")

    def plot(self) -> Figure:
        """Return the Gantt charts on one clock, with the ready tasks and the critical paths."""
        return gantt_figure(self.accounts)

    def __str__(self) -> str:
        named = zip(self.accounts, self._labels(), strict=True)
        best, *rest = (Account(one.run._replace(rival=label), one.trace) for one, label in named)
        sentences = [cause(one, best, one.whole / (best.whole or 1)) for one in rest]
        return "\n".join([*sentences, *[""][: len(rest)], self.time.to_string(float_format="%.4g")])


def _given(label: str, trace: Any, threads: int | None) -> Account:
    profile, trace = getattr(trace, "profile", ""), getattr(trace, "trace", trace)
    if not isinstance(trace, Trace):
        trace = Trace.load(trace)
    seen = max((int(run.worker.max(initial=0)) + 1 for run in trace.graphs), default=1)
    run = Run(label, max(seen, threads or 0), kind="simulated" * bool(profile), profile=profile)
    return Account(run, trace)


def _stored(directory: Path, chosen: dict[str, Any]) -> list[Account]:
    summary = summarise(load(directory))
    for column, wanted in chosen.items():
        if column not in summary:
            raise ValueError(
                f"runs cannot be chosen by {column!r}, which is not a column of theirs"
            )
        summary = summary[
            summary[column].isin(wanted if type(wanted) in (list, tuple) else [wanted])
        ]
    groups = read_accounts(summary, source_names([directory]))
    if not groups:
        what = "those runs" if chosen else "any run"
        raise ValueError(f"{directory} has no trace of {what}; run or simulate with trace=True")
    return list(dict.fromkeys(one for group in groups for one in group))


def diagnose(source: str | os.PathLike[str] | Mapping[str, Any], **chosen: Any) -> Diagnosis:
    """Compare traced runs: where their time went, and why the slower ones lost.

    `source` is a results directory, whose runs can be chosen by any columns, as in
    `diagnose("results", scheduler=["threads", "dask"], threads=2)`. Or it maps labels to traces,
    trace files or results of `schedulers.simulate`; then give `threads` if a worker may have run
    no task. The result has the tables `time` and `kinds`, and `plot()`.
    """
    if isinstance(source, Mapping):
        if not source or chosen.keys() - {"threads"}:
            raise ValueError("give at least one trace, and with traces no keyword but threads")
        accounts = [_given(label, source[label], chosen.get("threads")) for label in source]
    else:
        accounts = _stored(Path(source), chosen)
    return Diagnosis(sorted(accounts, key=lambda one: one.whole))
