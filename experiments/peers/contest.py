"""Timing us and the peers on the same inputs, interleaved, with every answer checked."""

import contextlib
import functools
import math
import random
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from experiments.configuration import algorithm_label, short_hash
from experiments.measure.process import Process, RunError
from experiments.measure.progress import Meter, meter
from experiments.peers.modes import gbla_flags, msolve_flags
from experiments.peers.programs import run_gbla, run_msolve
from experiments.peers.ratios import C_GBLA, DENSE, MATRIX, OURS, SYSTEM
from experiments.peers.sessions import load_system
from experiments.store import schemas
from experiments.store.csv_io import CsvRow
from experiments.store.directory import Directory, warn
from experiments.store.machine import scrub
from experiments.workloads.reduction.inputs import MatrixSubject
from schedulers.registry import variables_for

_OURS = {MATRIX: "OurMatrix", SYSTEM: "OurSystem", DENSE: "OurDense"}

Sampler = Callable[[], CsvRow]
Peers = list[tuple[str, str]]  # programs with their modes


@dataclass(frozen=True)
class Contest:
    """The programs that take part, and how they run. `keywords` go to `gbla.echelon`."""

    keywords: dict[str, Any] = field(default_factory=dict)
    gbla: str | None = None
    gbla_modes: Sequence[int] = (0, 1, 2, 3)
    msolve: str | None = None
    msolve_modes: Sequence[int] = (2, 44)
    repeat: int = 3
    timeout: float = math.inf

    @property
    def threads(self) -> int:
        return int(self.keywords.get("threads", 1))

    @property
    def our_mode(self) -> str:
        options = self.keywords.get("scheduler_options", {})
        words = [algorithm_label(self.keywords), self.keywords.get("scheduler")]
        return scrub(", ".join(filter(None, [*words, *(f"{k}={v}" for k, v in options.items())])))

    def peers(self, task: str, subject: MatrixSubject) -> Peers:
        """Return the other program with each mode that it really runs. Warn of those replaced."""
        reduced = bool(self.keywords.get("reduced"))
        if task == DENSE:
            return [("FLINT", "rref" if reduced else "rank")]
        if task == MATRIX:
            program = C_GBLA
            runs = {f"-s {n}" + " -r" * reduced: gbla_flags(n, reduced) for n in self.gbla_modes}
        else:
            program, prime = "msolve", load_system(subject.source or "", subject.prime).prime
            runs = {f"-l {n}": msolve_flags(n, prime) for n in self.msolve_modes}
        modes = list(dict.fromkeys(runs.values()))
        for mode in modes:
            if others := [asked for asked in runs if runs[asked] == mode != asked]:
                warn(f"{subject.label}: {program} runs {mode} when given {' or '.join(others)}")
        return [(program, mode) for mode in modes]


def _in_process(process: Process, timeout: float) -> CsvRow:
    process.resume()
    try:
        return process.call("sample", timeout=timeout)
    except RunError:
        process.close()
        raise
    finally:
        process.pause()


def _unsupported() -> CsvRow:
    raise RunError(schemas.UNSUPPORTED, "the prime is too large for it")


def _samplers(
    contest: Contest, task: str, subject: MatrixSubject, peers: Peers, stack: contextlib.ExitStack
) -> tuple[int, list[Sampler]]:
    """Prepare everyone. Return the right answer, and a sampler for us and for each of `peers`."""
    keywords = contest.keywords

    def start(session: str) -> Process:
        wanted = keywords.get("scheduler"), contest.threads, keywords.get("scheduler_options")
        process = stack.enter_context(Process(variables_for(*wanted)))
        process.call(
            f"experiments.peers.sessions:{session}", subject.source, subject.prime, keywords
        )
        return process

    ours = start(_OURS[task])
    expected = ours.call("expected")
    with contextlib.suppress(RunError):  # a real sample will fail too, and report it
        ours.call("sample")  # to warm up
    samplers: list[Sampler] = [functools.partial(_in_process, ours, contest.timeout)]
    if task == DENSE:
        samplers.append(functools.partial(_in_process, start("FlintDense"), contest.timeout))
    else:
        file = Path(stack.enter_context(tempfile.TemporaryDirectory()), "input")
        fits = ours.call("export", file)
        run, program = (run_gbla, contest.gbla) if task == MATRIX else (run_msolve, contest.msolve)
        for _, mode in peers:
            arguments = str(program), mode.split(), file, contest.threads, contest.timeout
            samplers.append(functools.partial(run, *arguments) if fits else _unsupported)
    ours.pause()
    return expected, samplers


def _hold(
    contest: Contest,
    task: str,
    subject: MatrixSubject,
    peers: Peers,
    directory: Directory,
    steps: Meter,
) -> None:
    log = directory.open_log(schemas.PEERS)
    common = {"input": subject.label, "task": task, "threads": contest.threads}
    common["against"] = contest.our_mode  # peers are timed anew beside each of our settings
    rows: list[CsvRow] = []
    for program, mode in [(OURS, contest.our_mode), *peers]:
        point = "p-" + short_hash([common, subject.file_digest, program, mode])
        rows.append(common | {"program": program, "mode": mode, "point": point})
    kind = schemas.kind_of(contest.threads, directory.cpus)
    with contextlib.ExitStack() as stack:
        prepared = functools.cache(lambda: _samplers(contest, task, subject, peers, stack))
        for repetition in range(contest.repeat):
            order = list(enumerate(rows))
            random.Random(f"{subject.label} {repetition}").shuffle(order)
            for index, row in order:
                stored = [log.get(row["point"], number) for number in range(repetition + 1)]
                if stored[-1] or any(old and old["status"] != schemas.OK for old in stored):
                    steps.done()
                    continue
                name = f"{subject.label}, {row['program']} {row['mode']}"
                steps.doing(name)
                expected, samplers = prepared()
                try:
                    found = samplers[index]()
                    found["status"] = schemas.OK if found["answer"] == expected else schemas.WRONG
                except RunError as error:
                    found = {"status": error.status, "note": scrub(str(error))}
                found |= {"repetition": repetition, "expected": expected, "kind": kind}
                log.add(row | found | directory.origin)
                steps.done(f"{name}: {found.get('seconds', math.nan):.3f} s, {found['status']}")


def run_contest(
    contest: Contest,
    inputs: Sequence[tuple[str, MatrixSubject]],
    directory: Directory,
    progress: bool,
) -> None:
    """Add to peers.csv the samples that it lacks for these inputs, each with its task."""
    rivals = [contest.peers(task, subject) for task, subject in inputs]
    total = contest.repeat * sum(1 + len(peers) for peers in rivals)
    with meter(total, progress) as steps:
        for (task, subject), peers in zip(inputs, rivals, strict=True):
            try:
                _hold(contest, task, subject, peers, directory, steps)
            except RunError as error:
                if error.refused or error.status == schemas.TOO_LARGE:
                    raise ValueError(str(error)) from None
                raise RuntimeError(f"{subject.label}: {error.status} ({error})") from None
