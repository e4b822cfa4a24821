"""A CSV file that grows row by row, and that stays readable if its writer is killed."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from experiments.store.csv_io import LAST_COLUMN, CsvRow, format_rows, read_rows
from schedulers.support.safe_write import atomic_write

_ENDINGS = ("", ".gz", ".xz", ".bz2")


class Layout(NamedTuple):
    """The name and the columns of one kind of file. A row may have further columns."""

    file: str
    types: Mapping[str, type]  # the leading columns, in order
    key: tuple[str, ...]  # a new row replaces an earlier one with the same values in these
    required: tuple[str, ...]  # the columns without which a file cannot be read
    version: int = 1  # the one that is written, and the latest that can be read

    def path_in(self, directory: Path) -> Path:
        """Return the file to read in `directory`: a compressed one, if there is no plain one.

        Rows are added to the plain file, which starts with all those of the compressed one.
        """
        paths = [directory / (self.file + ending) for ending in _ENDINGS]
        return next(filter(Path.exists, paths), paths[0])

    def read(self, directory: Path) -> list[CsvRow]:
        """Return the rows of this file in `directory`; none if it is absent."""
        path = self.path_in(directory)
        return self.read_file(path) if path.exists() else []

    def read_file(self, path: Path) -> list[CsvRow]:
        return read_rows(path, self.types, self.required, self.version)


class AppendLog:
    """The rows of one file, open for adding.

    New rows are appended in a single write. If a row replaces another or brings a new column, the
    whole file is written again and put in place atomically.
    """

    def __init__(self, directory: Path, layout: Layout) -> None:
        self._path, self._layout = directory / layout.file, layout
        self._rows: dict[tuple[Any, ...], CsvRow] = {}
        self._columns = dict.fromkeys(layout.types)
        # The first addition rewrites the file, which may end in half a line or have been saved
        # by a spreadsheet with other separators.
        self._appendable = False
        for row in layout.read(directory):
            if any(row.get(name) is None for name in layout.key) or not self._take(row)[0]:
                raise ValueError(
                    f"{self._path}: cannot be added to, as its rows no longer differ in "
                    f"{' and '.join(layout.key)}; restore it or choose another directory"
                )

    @property
    def rows(self) -> list[CsvRow]:
        return list(self._rows.values())

    def get(self, *key: Any) -> CsvRow | None:
        return self._rows.get(key)

    def _take(self, row: CsvRow) -> tuple[bool, bool]:
        """Keep a row. Return whether its key is new, and whether its columns were all known."""
        key = tuple(row[name] for name in self._layout.key)
        verdict = key not in self._rows, row.keys() <= self._columns.keys()
        self._rows[key] = row
        self._columns.update(dict.fromkeys(row))
        return verdict

    def _lines(self, rows: Iterable[CsvRow]) -> bytes:
        version = self._layout.version
        return format_rows([*map(row.get, self._columns), version] for row in rows).encode(
            errors="replace"
        )

    def add(self, *rows: CsvRow) -> None:
        """Store the rows, and return when they are on disk."""
        if not rows:
            return
        if all([all(self._take(row)) for row in rows]) and self._appendable:
            with self._path.open("ab") as file:
                file.write(self._lines(rows))
                file.flush()
                os.fsync(file.fileno())
            return
        with atomic_write(self._path) as file:
            file.write(format_rows([[*self._columns, LAST_COLUMN]]).encode())
            file.write(self._lines(self.rows))
        self._appendable = True
