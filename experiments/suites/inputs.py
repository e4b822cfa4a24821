"""The matrices of a suite: files, generated names, and rows of the paper's tables."""

import fnmatch
import functools
import glob
import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from experiments.suites.file import unknown
from gbla.catalogue.lookup import cached_path
from gbla.catalogue.names import is_name, parse_name
from gbla.catalogue.pairing import STAND_INS, Pair, pairs, sizes
from gbla.groebner.systems.families import is_system_name
from gbla.paper.tables import read
from gbla.support.primes import check_prime

PAPER = "paper:"  # before one of the paper's tables of times, or one of its matrices
_TABLES = ("f4", "f5", "schedulers")
_SIZE = ("rows", "columns", "nonzeros", "known_pivots")

_sizes = functools.cache(sizes)


@functools.cache
def _pairs() -> dict[str, Pair]:
    return {pair.paper: pair for pair in pairs()}


def paper_rows(table: str) -> list[str]:
    """Return the paper's names of the matrices in one of its tables of times."""
    return list(dict.fromkeys(row["matrix"] for row in read("timings") if row["table"] == table))


def paper_size(name: str) -> dict[str, Any]:
    return {key: getattr(_pairs()[name], f"paper_{key}") for key in _SIZE[:3]}


def paired_with(name: str) -> tuple[str | None, str]:
    """Return our matrix for one of the paper's, or why there is none."""
    return _pairs()[name].ours, _pairs()[name].reason


def known_size(name: str) -> dict[str, Any]:
    """Return the recorded size of one of our generated matrices; nothing if there is none."""
    return {key: getattr(_sizes()[name], key) for key in _SIZE} if name in _sizes() else {}


def family(name: str) -> str:
    """Return what the matrices of one family share, such as "F5-cyc-sym1" or "F4-rand-d2-3"."""
    if not is_name(name):
        return name
    algorithm, system, _ = parse_name(name)
    kind = "mr" if system.startswith("mr-") else re.sub(r"\d+", "", system, count=1)
    if found := re.fullmatch(r"rand(\d+)-d2-(\d+)", system):
        kind = "rand-half" if 2 * int(found[2]) == int(found[1]) else kind
    return f"{algorithm}-{kind}"


@dataclass
class Subject:
    """A matrix to be measured. Its label, which results hold, has no folder in it."""

    label: str
    source: str | None  # for `gbla.load`; None for a matrix of the paper that we cannot make
    prime: int | None = None
    reason: str = ""  # why there is no source
    file_digest: str | None = None
    storage_tables: set[str] = field(default_factory=set)  # that want its sizes on disk

    @property
    def size(self) -> dict[str, Any]:
        """What is known before it is loaded."""
        return {} if self.file_digest else known_size(self.source or "")

    @property
    def paper(self) -> list[str]:
        """The paper's matrices that this one is paired with."""
        if self.source is None:
            return [self.label.removeprefix(PAPER)]
        return [name for name, pair in _pairs().items() if pair.ours == self.source]

    def matches(self, pattern: str) -> bool:
        """Return whether our name, or one of the paper's for it, matches a shell pattern."""
        return bool(fnmatch.filter([self.label, *self.paper], pattern))

    def generation_seconds(self) -> float:
        if not self.size or cached_path(self.source or "", self.prime):
            return 0.0
        return _sizes()[self.source or ""].generation_seconds


def file_subject(path: Path, prime: int | None) -> Subject:
    try:
        with path.open("rb") as file:
            digest = "f-" + hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    label = " ".join(path.name.encode(errors="replace").decode().split())
    return Subject(label, str(path.absolute()), prime, file_digest=digest)


def _of_paper(name: str, prime: int | None) -> Subject:
    if name not in _pairs():
        raise unknown("table or matrix of the paper", name, [*_TABLES, *_pairs()])
    ours, reason = paired_with(name)
    return Subject(ours or PAPER + name, ours, prime, reason)


def _resolve(text: str, folder: Path, prime: int | None) -> list[Subject]:
    path = folder / Path(text).expanduser()
    if path.is_file():
        return [file_subject(path, prime)]
    if text.startswith(PAPER):
        name = text.removeprefix(PAPER)
        if name not in _TABLES:
            return [_of_paper(name, prime)]
        smaller = [STAND_INS[row] for row in paper_rows(name) if row in STAND_INS]
        paired = [_of_paper(row, prime) for row in paper_rows(name)]
        return paired + [Subject(ours, ours, prime) for ours in smaller]
    if is_name(text) and is_system_name(parse_name(text).system):
        return [Subject(text, text, prime)]
    found = sorted(
        folder / name for name in glob.glob(str(Path(text).expanduser()), root_dir=folder)
    )
    if files := [file_subject(match, prime) for match in found if match.is_file()]:
        return files
    if text == "-" or path.exists():
        raise ValueError(f"{text}: not a regular file, which every run could read again")
    raise ValueError(f"{path}: no such file, and not a matrix name such as F4-kat11-mat9")


class Subjects:
    """Collects a suite's matrices, each once and under a label of its own."""

    def __init__(self) -> None:
        self.found: dict[str, Subject] = {}

    def add(self, text: str, folder: Path, title: str, table: Mapping[str, Any]) -> list[str]:
        """Return the labels of what an item of a table's `matrices` stands for."""
        prime = check_prime(table["prime"]) if "prime" in table else None
        labels = []
        for subject in _resolve(text, folder, prime):
            if prime is not None and subject.source is not None:
                subject.label += f" mod {prime}"
            if self.found.get(subject.label, subject).file_digest != subject.file_digest:
                subject.label += f" ({(subject.file_digest or 'f-generated')[2:11]})"
            subject = self.found.setdefault(subject.label, subject)
            if table.get("storage"):
                subject.storage_tables.add(title)
            labels.append(subject.label)
        return labels
