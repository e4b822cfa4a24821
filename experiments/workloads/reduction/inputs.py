"""The matrices of a suite: files, generated names, and rows of the paper's tables."""

import csv
import fnmatch
import functools
import glob
import hashlib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

from experiments.configuration import Pairs, unknown
from experiments.workloads.base import Workload
from experiments.workloads.lookup import REDUCTION
from experiments.workloads.subject import Subject
from gbla.catalogue import recorded
from gbla.catalogue.lookup import cached_path
from gbla.catalogue.names import PAPER, is_name, parse_name, rows_by_name
from gbla.groebner.systems.families import is_system_name
from gbla.paper.tables import read
from gbla.settings import SETTINGS
from gbla.support.primes import check_prime

_TABLES = ("f4", "f5", "schedulers")  # `paper:` before one of these stands for all its rows
_SIZE = ("rows", "columns", "nonzeros", "known_pivots")


@functools.cache
def nearest_pairs(column: str = "matrix") -> dict[str, str]:
    """Return the matrix, or the `stand_in`, that gbla 1.0 gave each row of the paper, if any.

    It paired a row with the step of its own that was nearest in size. A results directory that
    records such a pair goes on with them all, so that it can be resumed.
    """
    text = resources.files(__package__).joinpath("nearest_pairs.csv").read_text("utf-8")
    return {line["row"]: line[column] for line in csv.DictReader(text.splitlines()) if line[column]}


def paper_rows(table: str) -> list[str]:
    """Return the paper's names of the matrices in one of its tables of times."""
    return list(dict.fromkeys(row["matrix"] for row in read("timings") if row["table"] == table))


def paper_size(name: str) -> dict[str, Any]:
    printed = recorded.paper_rows()[name].printed
    return printed._asdict() if printed else {}


def _rows_of(name: str) -> list[recorded.PaperRow]:
    """Return the rows of the paper that a name in its style stands for."""
    if name in (rows := rows_by_name()):
        return [recorded.paper_rows()[name.removeprefix(PAPER)]]
    return [row for text, step in rows.items() if str(step) == name for row in _rows_of(text)]


def _recorded(name: str, estimated: bool) -> recorded.Size | None:
    for row in _rows_of(name):
        return row.expected if estimated else row.size
    return recorded.sizes().get(name)


def known_size(name: str, estimated: bool = False) -> dict[str, Any]:
    """Return the recorded size of a generated matrix, or on request an estimate; or nothing."""
    size = _recorded(name, estimated)
    return {key: getattr(size, key) for key in _SIZE} if size else {}


def family(name: str) -> str:
    """Return what the matrices of one family share, such as "F5-cyc-sym1" or "F4-rand-d2-3"."""
    if not is_name(name):
        return name
    algorithm, system = parse_name(name)[:2]
    kind = "mr" if system.startswith("mr-") else re.sub(r"\d+", "", system, count=1)
    if found := re.fullmatch(r"rand(\d+)-d2-(\d+)", system):
        kind = "rand-half" if 2 * int(found[2]) == int(found[1]) else kind
    return f"{algorithm}-{kind}"


@dataclass
class MatrixSubject(Subject):
    """A matrix to be reduced."""

    source: str = ""  # for `gbla.load`
    prime: int | None = None
    paper: list[str] = field(default_factory=list)  # the rows of the paper that it stands for
    storage_tables: set[str] = field(default_factory=set)  # that want its sizes on disk

    facts_file = "matrices.csv"
    reference_details = ("rank",)

    def make(self, threads: int = 1, algorithm: Pairs = (), **more: Any) -> Workload:
        from experiments.workloads.reduction.workload import Reduction  # which imports Numba

        return Reduction(self.source, self.prime, **(dict(algorithm) | more))

    def facts_key(self, threads: int) -> dict[str, str]:
        return {"matrix": self.label}

    def columns(self, threads: int, algorithm: Pairs) -> dict[str, Any]:
        settings = {key: setting.default for key, setting in SETTINGS.items()} | dict(algorithm)
        names = {"matrix": self.label, "workload_name": REDUCTION, "paper": " ".join(self.paper)}
        return {**names, "weak": False, **settings}

    def matches(self, pattern: str) -> bool:
        return bool(
            fnmatch.filter([self.label, self.label.removeprefix(PAPER), *self.paper], pattern)
        )

    def known_facts(self, look: bool = False) -> dict[str, Any]:
        size = {} if self.file_digest else known_size(self.source, estimated=True)
        if look and not size and (self.file_digest or cached_path(self.source, self.prime)):
            from experiments.workloads.reduction.workload import size_of

            return size_of(self.source, self.prime)
        return size

    def generation_seconds(self) -> float:
        size = None if self.file_digest else _recorded(self.source, estimated=True)
        return size.generation_seconds if size and not cached_path(self.source, self.prime) else 0.0

    def further_facts(self, facts: Mapping[str, Any], tables: Collection[str]) -> list[str]:
        wanted = self.storage_tables & set(tables) and not facts.get("format2_bytes")
        return ["storage"] if wanted else []


def matrix_subject(label: str, source: str, prime: int | None, **more: Any) -> MatrixSubject:
    return MatrixSubject(label, REDUCTION, source=source, prime=prime, **more)


def file_subject(path: Path, prime: int | None) -> MatrixSubject:
    try:
        with path.open("rb") as file:
            digest = "f-" + hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    label = " ".join(path.name.encode(errors="replace").decode().split())
    return matrix_subject(label, str(path.absolute()), prime, file_digest=digest)


def _named(name: str, prime: int | None, pairs: Mapping[str, str]) -> MatrixSubject:
    """Return the subject of a matrix's name. `pairs` replace some rows of the paper."""
    if name.startswith(PAPER):
        name = pairs.get(name.removeprefix(PAPER), name)
    rows = [row.name for row in _rows_of(name)] or [row for row in pairs if pairs[row] == name]
    return matrix_subject(name, name, prime, paper=rows)


def _resolve(text: str, folder: Path, prime: int | None, nearest: bool) -> list[MatrixSubject]:
    path, pairs = folder / Path(text).expanduser(), nearest_pairs() if nearest else {}
    if path.is_file():
        return [file_subject(path, prime)]
    if text.startswith(PAPER) and (table := text.removeprefix(PAPER)) in _TABLES:
        rows, smaller = paper_rows(table), nearest_pairs("stand_in") if nearest else {}
        names = [*(PAPER + row for row in rows), *(smaller[row] for row in rows if row in smaller)]
        return [_named(name, prime, pairs) for name in names]
    if text.startswith(PAPER) and text not in rows_by_name() and "-step" not in text:
        known = [*_TABLES, *recorded.paper_rows()]
        raise unknown("table or matrix of the paper", text.removeprefix(PAPER), known)
    if is_name(text) and is_system_name(parse_name(text).system):
        return [_named(text, prime, pairs)]
    found = sorted(
        folder / name for name in glob.glob(str(Path(text).expanduser()), root_dir=folder)
    )
    if files := [file_subject(match, prime) for match in found if match.is_file()]:
        return files
    if text == "-" or path.exists():
        raise ValueError(f"{text}: not a regular file, which every run could read again")
    raise ValueError(f"{path}: no such file, and not a matrix name such as F4-kat11-mat9")


class Matrices:
    """Collects a suite's matrices, each once and under a label of its own.

    With `nearest`, the rows of the paper mean what `nearest_pairs` says.
    """

    def __init__(self, nearest: bool = False) -> None:
        self._nearest = nearest
        self.found: dict[str, MatrixSubject] = {}

    def add(
        self, text: str, folder: Path, title: str, table: Mapping[str, Any]
    ) -> list[MatrixSubject]:
        """Return what an item of a table's `matrices` stands for."""
        prime = check_prime(table["prime"]) if "prime" in table else None
        found = []
        for subject in _resolve(text, folder, prime, self._nearest):
            if prime is not None:
                subject.label += f" mod {prime}"
            if self.found.get(subject.label, subject).file_digest != subject.file_digest:
                subject.label += f" ({(subject.file_digest or 'f-generated')[2:11]})"
            subject = self.found.setdefault(subject.label, subject)
            if table.get("storage"):
                subject.storage_tables.add(title)
            found.append(subject)
        return found
