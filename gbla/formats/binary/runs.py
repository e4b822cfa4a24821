"""The column codes of Format 2.

A code with bit 31 set is one column. Any other is the first column of a run, and the code after it
is the run's length. Runs know nothing of rows, so one may go on across the end of a row.
"""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from gbla.formats.binary.in_place import Columns, Section
from schedulers.compiled.jit import compiled
from schedulers.support.memory import require_memory
from schedulers.support.progress import progress

_SINGLE = 1 << 31
_PIECE = 1 << 19  # codes


@compiled
def _measure(codes: np.ndarray, width: int) -> tuple[int, int, int]:
    """Return the first bad code or -1, the columns, and the most that they get ahead of codes."""
    at = columns = lead = 0
    while at < len(codes):
        code = np.int64(codes[at])
        single = code >= _SINGLE
        if not single and at + 1 == len(codes):
            return at, columns, lead
        length = 1 if single else int(np.int64(codes[at + 1]))
        if length and code % _SINGLE + length > width:
            return at, columns, lead
        at += 1 if single else 2
        columns += length
        lead = max(lead, columns - at)
    return -1, columns, lead


@compiled
def _expand(buffer: np.ndarray, lead: int) -> None:
    """Move the codes up by `lead` places, then write their columns from the start."""
    for at in range(len(buffer) - 1, lead - 1, -1):
        buffer[at] = buffer[at - lead]
    at, written = lead, 0
    while at < len(buffer):
        code = np.int64(buffer[at])
        if code >= _SINGLE:
            buffer[written] = code - _SINGLE
            at, written = at + 1, written + 1
        else:
            run = buffer[written : written + buffer[at + 1]]
            for step in range(len(run)):
                run[step] = code + step
            at, written = at + 2, written + len(run)


def _bad_code(codes: np.ndarray, number: int, width: int) -> ValueError:
    """Return the error for the code with this number, which is the first of `codes`."""
    code = int(codes[0])
    if code < _SINGLE and len(codes) == 1:
        return ValueError(f"column code {number}: a run has no length")
    last = code - _SINGLE if code >= _SINGLE else code + int(codes[1]) - 1
    return ValueError(f"column code {number}: column {last} is out of range for {width} columns")


def _check_total(count: int, nonzeros: int) -> None:
    if count != nonzeros:
        raise ValueError(f"the column codes add up to {count} columns, not to {nonzeros} as stated")


def unpack(codes: np.ndarray, nonzeros: int, width: int) -> np.ndarray:
    """Turn an array of codes, which must own its memory, into the array of their columns."""
    bad, count, lead = _measure(codes, width)
    if bad >= 0:
        raise _bad_code(codes[bad:], bad, width)
    _check_total(count, nonzeros)
    require_memory(4 * lead, f"a matrix of {nonzeros} nonzeros")
    codes.resize(len(codes) + lead, refcheck=False)
    _expand(codes, lead)
    codes.resize(nonzeros, refcheck=False)
    return codes


@compiled
def _index(
    codes: np.ndarray,
    base: int,
    width: int,
    row_start: np.ndarray,
    state: np.ndarray,
    rows: np.ndarray,
) -> int:
    """Note where rows start and end among these codes, of which the first has the number `base`.

    state: the columns so far, the rows begun, the last column, and the descents within rows
    rows:  [4, row]: its first code, the code after its last, the columns of its first run that
           belong to earlier rows, and its leading column
    Returns the codes used. It stops at a run that is out of range or has lost its length.
    """
    columns, begun, last, descents = state[0], state[1], state[2], state[3]
    height, at = len(row_start) - 1, 0
    boundary = row_start[begun]  # the column at which the next row starts
    while at < len(codes):
        code = int(np.int64(codes[at]))
        single, first = code >> 31, code & (_SINGLE - 1)
        if at + 1 - single == len(codes):
            break
        length = 1 if single else int(np.int64(codes[at + 1]))
        if length:
            if first + length > width:
                break
            descents += (first <= last) & (boundary != columns)
            while boundary < columns + length and begun < height:
                if begun:
                    rows[1, begun - 1] = base + at + (2 - single) * (boundary > columns)
                rows[0, begun], rows[2, begun] = base + at, boundary - columns
                rows[3, begun] = first + boundary - columns
                begun += 1
                boundary = row_start[begun]
            columns, last = columns + length, first + length - 1
        at += 2 - single
    state[0], state[1], state[2], state[3] = columns, begun, last, descents
    return at


def index_runs(section: Section, row_start: np.ndarray, width: int) -> Columns:
    """Check and index the codes in a file, without expanding them."""
    rows, state, at = np.zeros((4, len(row_start) - 1), np.int64), np.zeros(4, np.int64), 0
    with progress("checking the columns", section.length) as bar:
        while at < section.length:
            codes = section.read(at, min(at + _PIECE, section.length))
            if not (used := _index(codes, at, width, row_start, state, rows)):
                raise _bad_code(codes, at, width)
            bar.done = at = at + used
    count, begun, _, descents = state.tolist()
    _check_total(count, int(row_start[-1]))
    first, stop, skipped, leads = rows
    stop[max(0, begun - 1) : begun] = section.length
    counts = np.where(np.diff(row_start) > 0, stop - first, 0)
    require_memory(12 * counts.max(initial=0), "the codes of a row")
    return Columns(leads, section.start + 4 * first, (counts, skipped), not descents)


@compiled
def _pack(columns: np.ndarray, run: np.ndarray, codes: np.ndarray) -> int:
    """Write the codes of the runs that end among these columns, and count them.

    `run` holds the first column and the length of the run that is open. `codes` has room for three
    more than the columns.
    """
    first, length, count = run[0], run[1], 0
    for column in columns:
        if column != first + length:
            codes[count], codes[count + 1] = first + _SINGLE * (length == 1), length
            first, length, count = np.int64(column), 0, count + min(length, 2)
        length += 1
    run[0], run[1] = first, length
    return count


def pack(pieces: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the fewest codes that give these columns, a piece at a time."""
    run, beyond = np.zeros(2, np.int64), np.full(1, 2**32 - 1, np.uint32)  # it ends the last run
    for columns in itertools.chain(pieces, [beyond]):
        codes = np.empty(len(columns) + 3, np.uint32)
        yield codes[: _pack(columns, run, codes)]
