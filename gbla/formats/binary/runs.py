"""The column codes of Format 2.

A code with bit 31 set is one column. Any other is the first column of a run, and the code after it
is the run's length. Runs know nothing of rows, so one may go on across the end of a row.
"""

from collections.abc import Iterator

import numpy as np

from gbla.support.memory import require_memory
from schedulers.compiled.jit import compiled

_SINGLE = 1 << 31
_PIECE = 1 << 18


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


def unpack(codes: np.ndarray, nonzeros: int, width: int) -> np.ndarray:
    """Turn an array of codes, which must own its memory, into the array of their columns."""
    bad, count, lead = _measure(codes, width)
    if bad >= 0:
        code = int(codes[bad])
        if code < _SINGLE and bad + 1 == len(codes):
            raise ValueError(f"column code {bad}: a run has no length")
        last = code - _SINGLE if code >= _SINGLE else code + int(codes[bad + 1]) - 1
        raise ValueError(f"column code {bad}: column {last} is out of range for {width} columns")
    if count != nonzeros:
        raise ValueError(f"the column codes add up to {count} columns, not to {nonzeros} as stated")
    require_memory(4 * lead, f"a matrix of {nonzeros} nonzeros")
    codes.resize(len(codes) + lead, refcheck=False)
    _expand(codes, lead)
    codes.resize(nonzeros, refcheck=False)
    return codes


@compiled
def _pack(columns: np.ndarray, at: int, codes: np.ndarray) -> tuple[int, int]:
    """Fill `codes` from `columns[at:]`; return where to go on and the number of codes."""
    count = 0
    while at < len(columns) and count + 2 <= len(codes):
        length = 1
        while at + length < len(columns) and columns[at + length] == columns[at] + length:
            length += 1
        if length == 1:
            codes[count] = columns[at] + _SINGLE
            count += 1
        else:
            codes[count], codes[count + 1] = columns[at], length
            count += 2
        at += length
    return at, count


def pack(columns: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the fewest codes that give these columns, a piece at a time."""
    at = 0
    while at < len(columns):
        codes = np.empty(_PIECE, np.uint32)
        at, count = _pack(columns, at, codes)
        yield codes[:count]
