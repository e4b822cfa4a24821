"""The tasks of the direct path. Each reduces a range of rows, in one of three ways.

ROWS          one row at a time
STRIPS        a narrow strip of rows at a time
COMBINATIONS  a block of rows at a time, by strips of random combinations of them

A combination of a block's rows reduces to a uniformly random vector of what they add to the row
space. Combinations are drawn until `vanishing` of them have vanished, as in
`gbla.reduction.probabilistic`. Small blocks waste more combinations, and large ones make each
dearer, so a block's size follows the share of the last one's rows that gave pivots.
"""

import numpy as np

from gbla.kernels.direct.narrow_strip import finish_strip, load_combinations, load_rows, mixed
from gbla.kernels.direct.one_row import finish_row, subtract_row
from gbla.kernels.direct.workspace import (
    DONE,
    END,
    FILLED,
    LONG_ROWS,
    OWN_WORK,
    REDUCED,
    REPORT,
    WORK,
    WRITTEN,
    DirectArrays,
    open_workspace,
    source_row,
)
from gbla.kernels.primitives import copy, kernel
from gbla.kernels.reading import LENGTH, PLACE, close_reader
from gbla.kernels.simd.scatter import lanes_of

KINDS = ("rows", "strips", "combinations")
ROWS, STRIPS, COMBINATIONS = range(len(KINDS))
USUAL_YIELD = 0.15  # the share of lower rows that are expected to give pivots, until that is seen
RESPLICE_WORK = 16  # of handing one entry of D over to the dense elimination


@kernel
def _block_size(left: int, length: int, lanes: int, reach: float, share: float) -> int:
    """Return how many of the rows that are left to combine, in whole strips if not all.

    A block of B rows of this length takes about share * B / lanes + 1 strips, each of which costs
    reach + B * length. This is the B of least cost for each row.
    """
    size = lanes * (1 + int(np.sqrt(reach / (share * length * lanes))))
    return left if 2 * left < 3 * size else size


@kernel
def direct_task(
    a: DirectArrays, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray
) -> int:
    """Run the task (kind, number, first row, last + 1, first entry, last + 1, first known column).

    It writes rows to its range of the entries, and stops early if that may not hold the next ones
    or its work passes the limit. Its report says how many rows were DONE.

    Its own pivots save work only while they are sparse. `excess` is what they have lately cost
    beyond a dense elimination. When that would have paid for going over to one, D has FILLED in,
    and the remaining rows are reduced by the known pivots alone.
    """
    kind, rows, stop = task[0], a.rows[task[2] : task[3]], task[5]
    w = open_workspace(a, scratch, task[2], task[6], kind != ROWS)
    s, report, lanes = w.sizes, w.report, 1 if kind == ROWS else lanes_of(a.values)
    report[END], report[FILLED] = task[4], s.filled
    state = mixed(mixed(np.uint64(s.seed)) + np.uint64(task[1]))
    share, reach, excess, is_long = USUAL_YIELD, float(s.reach), 0, False
    while report[DONE] < len(rows) and not cancelled[0]:
        left, size, drawn = len(rows) - report[DONE], lanes, 0
        if kind == COMBINATIONS:
            length = a.places[PLACE * rows[report[DONE]] + LENGTH]
            size = _block_size(left, length, lanes, reach, share)
        block = rows[report[DONE] : report[DONE] + size]
        written, long_rows, work = report[WRITTEN], report[LONG_ROWS], report[WORK]
        report[OWN_WORK], finished = 0, False
        while not finished and report[END] + lanes * s.free <= stop and not cancelled[0]:
            if kind == ROWS:
                columns, values = source_row(a, w, block[0])
                subtract_row(a, w, columns, values, np.uint64(s.prime - 1))
                finish_row(a, w)
            elif len(block) <= lanes:
                finish_strip(a, w, load_rows(a, w, block), cancelled)
            else:
                state = mixed(state + np.uint64(1))
                finish_strip(a, w, load_combinations(a, w, block, state), cancelled)
            report[REDUCED] += min(lanes, len(block))
            drawn, found = drawn + lanes, report[WRITTEN] - written
            finished = len(block) <= lanes or found == len(block) or drawn - found >= s.vanishing
        if not finished or report[WORK] > s.most_work:
            break
        report[DONE] += len(block)
        found = report[WRITTEN] - written
        share, reach = (found + 0.5) / len(block), (report[WORK] - work) * lanes / drawn
        if found:
            is_long = report[LONG_ROWS] > long_rows
        if s.dense_products and not report[FILLED]:
            live = s.free - report[WRITTEN]
            excess += report[OWN_WORK] - lanes * report[LONG_ROWS] * live // s.dense_products
            excess = max(0, excess if is_long else excess // 2)
            report[FILLED] = is_long and excess > s.switch_work + RESPLICE_WORK * left * live
    close_reader(w.reader)
    copy(report, a.reports[REPORT * task[1] :])
    return 0
