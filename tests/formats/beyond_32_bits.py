"""Load a matrix of more than 2^31 nonzeros and check it. Needs 9 GiB, so pytest does not run it.

python tests/formats/beyond_32_bits.py
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import gbla
from gbla.inspection.info import info

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))

from formats.samples import SINGLE, format2

ROWS, LENGTH, PRIME, POLYNOMIALS = 44_000, 50_000, 65521, 3
WIDTH = ROWS + LENGTH + 1


def expected_row(row):
    """A run from the diagonal on, and the last column."""
    columns = np.append(np.arange(row, row + LENGTH - 1), WIDTH - 1)
    return columns, 1 + np.arange(LENGTH) * (2 + row % POLYNOMIALS) % (PRIME - 1)


def main():
    content = format2(
        shape=(ROWS, WIDTH),
        prime=PRIME,
        nonzeros=ROWS * LENGTH,
        lengths=[LENGTH] * ROWS,
        polynomial_of=[row % POLYNOMIALS for row in range(ROWS)],
        codes=[code for row in range(ROWS) for code in (row, LENGTH - 1, SINGLE | WIDTH - 1)],
        polynomial_lengths=[LENGTH] * POLYNOMIALS,
        values=np.concatenate([expected_row(row)[1] for row in range(POLYNOMIALS)]).tolist(),
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "large.gbm")
        path.write_bytes(content)
        began = time.process_time()
        matrix = gbla.load(path)
        seconds = time.process_time() - began
        assert (matrix.shape, matrix.prime) == ((ROWS, WIDTH), PRIME)
        assert matrix.nonzeros == ROWS * LENGTH > 2**31
        for row in (0, 2**31 // LENGTH, *range(ROWS - 10, ROWS)):
            assert all(map(np.array_equal, matrix.row(row), expected_row(row))), row
        parts = info(matrix)["parts"]
        assert parts["A"]["nonzeros"] == ROWS * (ROWS + 1) // 2
        assert parts["A"]["nonzeros"] + parts["B"]["nonzeros"] == matrix.nonzeros
        gbla.save(matrix, path)
        assert path.read_bytes() == content
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"{matrix}: loaded in {seconds:.1f} CPU s, checked, and written back byte for byte")
    print(f"peak memory {peak / 2**30:.2f} GiB, {peak / matrix.nonzeros:.2f} bytes a nonzero")


if __name__ == "__main__":
    main()
