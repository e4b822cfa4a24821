"""Generates matrices and prints their sizes, as the catalogue's tables record them.

python -m gbla.groebner.survey F4-kat12-mat7 F5-kat13-mat7     every step up to these
python -m gbla.groebner.survey > sizes.csv                     the whole of that table again
python -m gbla.groebner.survey paper:F4-kat13-mat9             the paper's rows up to this one

Rows of the paper are cached as they come, and their run goes on from the latest basis in the cache.
"""

import csv
import sys
from collections.abc import Iterator

from gbla.catalogue.generation import generate
from gbla.catalogue.lookup import cached_path, keep, rows_on_the_way
from gbla.catalogue.names import MatrixName, parse_name, rows_by_name
from gbla.catalogue.recorded import Size, sizes


def survey(last: MatrixName) -> Iterator[Size]:
    """Yield the sizes of the matrices up to `last`, with the CPU time of getting there."""
    labels = {name: text for text, name in reversed(rows_by_name().items())}
    every = {last._replace(step=step) for step in range(1, last.step)}
    others = rows_on_the_way(last) if last.paper else every
    for generated in generate(last, None, others, resume=last.paper, threads=1):
        name, step, seconds = generated
        if last.paper and not cached_path(str(name)):
            keep(generated)
        figures = *step.shape, step.nonzeros, step.known_pivots
        yield Size(labels.get(name, str(name)), *figures, round(seconds, 1))


def main(names: list[str]) -> None:
    lasts = {name.title: name for name in map(parse_name, names or sizes())}
    for name in ("paper:F5-kat8-step5", "F5-kat8-mat5"):  # so that compiling is not timed
        list(generate(parse_name(name), resume=False, threads=1))
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(Size._fields)
    for last in lasts.values():
        for size in survey(last):
            writer.writerow(size)
            sys.stdout.flush()  # the next step may take hours


if __name__ == "__main__":
    main(sys.argv[1:])
