"""Writing our CSV files, and reading them, even after a spreadsheet has saved them again."""

import csv
import io
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from schedulers.support.text import read_text

LAST_COLUMN = "version"  # every whole line ends with it, so one without was cut short

CsvRow = dict[str, Any]
Line = tuple[int, list[str]]  # its number, and its cells

_FORMULA = re.compile(r"'*[\s]*[=+\-@]")
# As spreadsheets write them in their languages, and as R may.
_TRUE = """true t yes 1 wahr vrai verdadero vero waar verdadeiro sant sann sand tosi prawda pravda
    igaz doğru adevărat истина істина αληθες αληθης tõene patiess tiesa egia cert 真 참"""
_FALSE = """false f no 0 falsch faux falso onwaar falskt usann falsk epätosi fałsz nepravda hamis
    yanliş yanlış fals ложь хибність ψευδες ψευδης väär aplams netiesa gezurra 假 偽 거짓"""
_TRUTH = dict.fromkeys(_TRUE.casefold().split(), True)
_TRUTH |= dict.fromkeys(_FALSE.casefold().split(), False)
_MISSING = ("NA", "<NA>", "NaN", "nan", "NULL")  # as R, pandas and databases write nothing
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")


def cell_text(value: Any) -> str:
    """Return a value as a cell. Text that a spreadsheet would evaluate gets an apostrophe."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.9g}"
    if isinstance(value, str):
        text = " ".join(value.splitlines())
        return "'" + text if _FORMULA.match(text) else text
    return str(value)


def format_rows(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell_text, row) for row in rows)
    return text.getvalue()


def _number(text: str, kind: type, decimal: str) -> int | float:
    """Read a number whose decimal mark is `decimal`; the other mark may group thousands."""
    if text.isascii() and text.isdigit() and len(text) < 16:
        return int(text) if kind is int else float(text)
    digits = re.sub(r"[\s'’]", "", text).replace("−", "-")
    group = "," if decimal == "." else "."
    whole, mark, fraction = digits.partition(decimal)
    if kind is int and _GROUPED.fullmatch(digits) and not digits.endswith(decimal + "000"):
        whole, mark, fraction = re.sub("[.,]", "", digits), "", ""
    elif group in whole and _GROUPED.fullmatch(whole):
        whole = whole.replace(group, "")
    number = float(f"{whole}.{fraction}" if mark else whole)
    if not math.isfinite(number) or (kind is int and not number.is_integer()):
        raise ValueError(text)
    return int(number) if kind is int else number


def _cell(text: str, kind: type | None, decimal: str) -> Any:
    """Return a filled cell's value. An unknown column's type is guessed."""
    if kind is bool:
        return _TRUTH[text.casefold()]
    if kind in (int, float):
        return _number(text, kind, decimal)
    if kind is None and len(text) > 3 and text.isupper() and text.casefold() in _TRUTH:
        return str(_TRUTH[text.casefold()]).lower()  # as it was before a spreadsheet saved it
    if kind is None and re.fullmatch(r"-?(0|[1-9]\d*)([.,]\d+)?([eE][-+]\d+)?", text):
        try:
            return _number(text, int if text.isdigit() else float, decimal)
        except ValueError:
            return text
    return text[1:] if text[0] == "'" and _FORMULA.match(text) else text


def _names(cells: list[str]) -> list[str]:
    return [re.sub(r"[\s-]+", "_", cell.lstrip("\ufeff").lower()) for cell in cells]


def _split(path: Path, required: Collection[str]) -> list[tuple[list[str], list[Line]]]:
    """Find the separator and the header. Return the columns, and the later lines with numbers.

    Files that were put end to end have several headers, each with its own lines.
    """
    text = read_text(path)
    closest: set[str] = set()
    for separator in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise ValueError(f"{path}, line {reader.line_num}: {error}") from None
        for index, (_, cells) in enumerate(lines[:50]):
            names = _names(cells)
            if set(required) <= set(names):
                parts: list[tuple[list[str], list[Line]]] = [(names, [])]
                mark = cells[names.index(min(required))]
                for line in lines[index + 1 :]:
                    if mark in line[1] and set(required) <= set(_names(line[1])):
                        parts.append((_names(line[1]), []))
                    elif any(line[1]):
                        parts[-1][1].append(line)
                names, body = parts[-1]
                if body and not text.endswith("\n") and LAST_COLUMN in names:
                    place = names.index(LAST_COLUMN)
                    if not any(body[-1][1][place : place + 1]):
                        body.pop()  # a crash cut this last line short
                return parts
            closest = max(closest, set(required) & set(names), key=len)
    missing = ", ".join(name for name in required if name not in closest)
    raise ValueError(f"{path}: no header line with the columns {missing}")


def _missing_word(names: list[str], lines: list[Line], types: Mapping[str, type]) -> str:
    """Return the word, such as NA, that fills these lines' empty cells, if they have one."""
    numbers = [place for place, name in enumerate(names) if types.get(name) in (int, float, bool)]
    found = (cells[place] for _, cells in lines for place in numbers if place < len(cells))
    return next((cell for cell in found if cell in _MISSING), "")


def _decimal_mark(names: Sequence[str], lines: Iterable[list[str]], floats: set[str]) -> str:
    """Return the decimal mark: a comma, if a time has one that cannot be grouping thousands."""
    cells = [cell for line in lines for n, cell in zip(names, line, strict=False) if n in floats]
    commas = [cell for cell in cells if cell.rfind(",") > cell.rfind(".")]
    if any(not _GROUPED.fullmatch(cell) for cell in commas):
        return ","
    return "," if commas and not any("." in cell for cell in cells) else "."


def read_rows(
    path: Path, types: Mapping[str, type], required: Collection[str], latest: int = 1
) -> list[CsvRow]:
    """Return the rows of a file, typed. Every row must fill the `required` columns."""
    parts = _split(path, required)
    return [row for part in parts for row in _rows(path, *part, types, required, latest)]


def _rows(
    path: Path,
    names: list[str],
    lines: list[Line],
    types: Mapping[str, type],
    required: Collection[str],
    latest: int,
) -> list[CsvRow]:
    missing = _missing_word(names, lines, types)
    for name in filter(None, names):
        if names.count(name) > 1:
            raise ValueError(f"{path}: the column {name!r} is there twice")
    floats = {name for name, kind in types.items() if kind is float}
    decimal = _decimal_mark(names, (cells for _, cells in lines), floats)
    rows = []
    for number, cells in lines:
        if cells[0].startswith("#") and not any(cells[1:]):
            continue
        if any(cells[len(names) :]):
            raise ValueError(f"{path}, line {number}: {len(cells)} cells, {len(names)} columns")
        row: CsvRow = dict.fromkeys(filter(None, names))
        for name, cell in zip(names, cells, strict=False):
            try:
                if name and cell and cell != missing:
                    row[name] = _cell(cell, types.get(name), decimal)
            except (KeyError, ValueError):
                wanted = {bool: "true or false", int: "a whole number"}.get(types[name], "a number")
                raise ValueError(
                    f"{path}, line {number}: {name} is {cell!r}, which is not {wanted}"
                ) from None
        for name in required:
            if row[name] is None:
                raise ValueError(f"{path}, line {number}: {name} is empty")
        if (version := row.pop(LAST_COLUMN, None)) not in (None, *range(1, latest + 1)):
            raise ValueError(
                f"{path}, line {number}: version {version} is not one that this gbla reads "
                f"(up to {latest})"
            )
        rows.append(row)
    return rows
