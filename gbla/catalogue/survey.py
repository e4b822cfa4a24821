"""Generates the steps of a computation and prints their sizes, as lines of sizes.csv.

python -m gbla.groebner.survey F4-kat12-mat7 F5-kat13-mat7     every step up to these
python -m gbla.groebner.survey > sizes.csv                     the whole table again
"""

import csv
import sys
import time
from collections.abc import Iterator

from gbla.catalogue.generation import matrices
from gbla.catalogue.names import MatrixName, parse_name
from gbla.catalogue.pairing import Size, sizes
from gbla.reduction.splicing.splice import splice


def survey(last: MatrixName) -> Iterator[Size]:
    """Yield the size of each step up to `last`, with the CPU time that it takes to get there."""
    began = time.process_time()
    for step, matrix in enumerate(matrices(last), 1):
        seconds = round(time.process_time() - began, 1)
        known = len(splice(matrix).pivot_rows)
        yield Size(str(last._replace(step=step)), *matrix.shape, matrix.nonzeros, known, seconds)


def main(names: list[str]) -> None:
    lasts = {name[:2]: name for name in map(parse_name, names or sizes())}
    list(matrices(parse_name("F4-kat8-mat9")))  # so that compiling is not timed
    list(matrices(parse_name("F5-kat8-mat9")))
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(Size._fields)
    for last in lasts.values():
        for size in survey(last):
            writer.writerow(size)
            sys.stdout.flush()  # the next step may take hours


if __name__ == "__main__":
    main(sys.argv[1:])
