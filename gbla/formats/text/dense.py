"""Dense rows: `m n`, then a line of n values for each row. It states no prime."""

import numpy as np

from gbla.formats.spill import Collector
from gbla.formats.text.scanner import Scanner
from gbla.matrix.matrix import Matrix


def read(scanner: Scanner, prime: int | None) -> Matrix:
    height, width = shape = scanner.shape(lettered=True)
    prime = scanner.prime(prime)
    entries = Collector(shape, prime)
    lines = height if width else 0  # a row without columns is a blank line
    for seen, rows, _ in scanner.counted_records(prime, width, f"a row of {width}", lines, "rows"):
        down, across = np.nonzero(rows)
        entries.add(seen + down, across, rows[down, across])
    return entries.matrix()
