"""Tasks that copy from a source of rows: all its entries, or a sample of its columns."""

from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import copy, kernel
from gbla.kernels.reading import close_reader, open_reader, read_row

KINDS = ("write", "sample")
WRITE, SAMPLE = range(len(KINDS))


class CopyArrays(NamedTuple):
    layout: np.ndarray  # these eight are SourceArrays
    places: np.ndarray
    column_bytes: np.ndarray
    value_bytes: np.ndarray
    lookup: np.ndarray
    added_bytes: np.ndarray
    added_columns: np.ndarray
    file_name: np.ndarray
    start: np.ndarray  # int64 [row + 1]: where each row's entries go
    columns: np.ndarray  # uint32
    values: np.ndarray  # uint16 or uint32; WRITE only


@kernel
def copy_task(a: CopyArrays, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray) -> int:
    """Run the task (kind, first row, last row + 1).

    WRITE copies each row whole. SAMPLE fills its room with evenly spaced columns of it; the row
    must not be empty.
    """
    reader, _ = open_reader(a, scratch)
    for row in range(task[1], task[2]):
        if cancelled[0]:
            break
        length, columns = read_row(a, reader, row, np.bool_(False)), a.columns[a.start[row] :]
        if task[0] == WRITE:
            copy(reader.columns[:length], columns)
            copy(reader.values[:length], a.values[a.start[row] :])
        else:
            count = a.start[row + 1] - a.start[row]
            for index in range(count):
                columns[index] = reader.columns[(2 * index + 1) * length // (2 * count)]
    close_reader(reader)
    return 0
