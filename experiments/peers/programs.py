"""Running the programs that the user points us to, and reading what they print."""

import math
import os
import re
import shutil
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from experiments.measure.process import RunError
from experiments.store.csv_io import CsvRow
from experiments.store.schemas import CRASHED, FAILED, TIMEOUT, UNSUPPORTED
from schedulers.environment import child_environment
from schedulers.machine.children import ending

_SECONDS = r"\s+([\d.]+) sec"


def find_program(text: str, option: str) -> str:
    """Return the absolute path of an existing program."""
    found = shutil.which(os.path.expanduser(text))
    if found is None:
        raise ValueError(f"{option} {text}: no such executable; gbla never fetches or builds one")
    return os.path.abspath(found)


def _output(
    command: Sequence[str], folder: Path, threads: int, timeout: float
) -> tuple[str, float]:
    """Return all that a program printed, and its wall time."""
    limits = ("OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "OPENBLAS_NUM_THREADS")
    began = time.perf_counter()
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            env=child_environment(dict.fromkeys(limits, str(threads))),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=None if math.isinf(timeout) else timeout,
        )
    except subprocess.TimeoutExpired:
        raise RunError(TIMEOUT, f"stopped after {timeout:g} s") from None
    except OSError as error:
        raise RunError(FAILED, f"cannot be started: {error.strerror}") from None
    if done.returncode:
        raise RunError(CRASHED, ending(done.returncode))
    return done.stdout.decode(errors="replace"), time.perf_counter() - began


def _last(pattern: str, text: str, what: str) -> str:
    if not (found := re.findall(pattern, text)):
        raise RunError(FAILED, f"it printed no {what}")
    return str(found[-1])


def run_gbla(
    program: str, flags: Sequence[str], file: Path, threads: int, timeout: float
) -> CsvRow:
    """Return the C GBLA's rank, and its own time, which leaves loading out as ours does."""
    command = [program, *flags, "-v", "1", "-t", str(threads), file.name]
    text, whole = _output(command, file.parent, threads, timeout)
    return {
        "answer": int(_last(r"rank M: (\d+)", text, "rank")),
        "seconds": float(_last(r"Reduction completed \.+" + _SECONDS, text, "time")),
        "process_seconds": whole,
    }


def run_msolve(
    program: str, flags: Sequence[str], file: Path, threads: int, timeout: float
) -> CsvRow:
    """Return the size of msolve's basis, and its own times for F4 and for the linear algebra."""
    options = [*flags, "-g", "1", "-v", "2", "-t", str(threads), "-o", os.devnull]
    text, whole = _output([program, *options, "-f", file.name], file.parent, threads, timeout)
    for mode in re.findall(r"(?m)^linear algebra option +(\d+)", text):
        if ["-l", mode] != list(flags):
            raise RunError(UNSUPPORTED, f"it ran -l {mode} instead")
    return {
        "answer": int(_last(r"size of basis\s+(\d+)", text, "size of its basis")),
        "seconds": float(_last(r"overall\(elapsed\)" + _SECONDS, text, "time")),
        "linear_algebra_seconds": float(_last("linear algebra" + _SECONDS, text, "linear algebra")),
        "process_seconds": whole,
    }
