"""Estimates of the time that each path would take, by which one is chosen.

Times are nanoseconds on one core of an AMD Zen 1, but only their ratios matter. A unit of *work* is
an entry of a row that is applied. The *reach* of some rows is the work of reducing them together,
which counts only the pivot rows that they meet.
"""

import math
from typing import NamedTuple

from gbla.kernels.direct.tasks import COMBINATIONS, RESPLICE_WORK, ROWS, STRIPS, USUAL_YIELD
from gbla.kernels.direct.workspace import VISIT
from gbla.kernels.primitives import STRIP
from gbla.matrix.matrix import Matrix
from gbla.reduction.direct.graph import lanes_of
from gbla.reduction.probabilistic import vanishing_needed

PACKED = -1  # beside the kinds of direct tasks
ROW_WORK = 3.5  # a unit of work on one row
STRIP_WORK = 4.0  # and on a narrow strip
_GROUP_WORK = 3.0  # and there in a group, with its reading
PACKED_CALL = 5e6  # the fixed cost of the packed path's graphs
_SCAN = 2.0  # a line of a narrow strip that is found to be zero
_READ = 3.0  # an entry of a row that is made on demand, each time that it is applied
_FINISH, _FINISH_LANE = 25.0, 12.0  # an entry of a new pivot row, from one row or from a strip
_PACK, _PACK_COLUMN = 13.0, 600.0  # packing a nonzero, and what comes with each column
_DENSE_ENTRY = 2.0  # an entry of a dense D
_UNCACHED = 2**18  # columns, with which the direct path takes twice as long as it does in the cache
# Rows are sparse if they have an entry in fewer than one of so many columns, and are not long.
_DENSE, _LONG = 256, 1000
_SPARSE_TILES = 3.0  # the cost of a product where tiles are mostly empty, against full ones
_SPREAD = 0.7  # k sparse rows together reach about k to this power times as far as one
_MOST_REACH = 0.7  # of all pivot rows, for a strip of neighbouring rows


def product_time(prime: int) -> float:
    """Return the time of one product in the packed kernel."""
    return 0.07 if prime < 2**16 else 0.27


class Problem(NamedTuple):
    """The sizes of a spliced matrix, and what one lower row is expected to come to."""

    prime: int
    in_memory: bool
    rows: int  # lower rows
    free: int
    width: int
    nonzeros: int
    lower_nonzeros: int
    reach: float
    length: float  # once it is reduced
    grouped: float = 0.0  # the share of the pivot rows' entries that are applied in groups

    @classmethod
    def unsampled(cls, matrix: Matrix, rows: int, free: int, lower_nonzeros: int) -> "Problem":
        """Return the problem whose rows each meet half of the pivots, and end dense."""
        width, nonzeros = matrix.shape[1], matrix.nonzeros
        reach = (nonzeros - lower_nonzeros + VISIT * width) / 2
        sizes = rows, free, width, nonzeros, lower_nonzeros
        return cls(matrix.prime, matrix.in_memory, *sizes, reach, length=free)

    @property
    def pivot_work(self) -> int:
        """The work of applying every pivot row."""
        return self.nonzeros - self.lower_nonzeros + VISIT * self.width

    def is_sparser_than(self, columns: int) -> bool:
        """Return whether rows are short, and have an entry in fewer than one of so many columns."""
        length = self.nonzeros / (self.rows + self.width - self.free)
        return length < min(_LONG, self.width / columns)

    @property
    def is_sparse(self) -> bool:
        return self.is_sparser_than(_DENSE)

    @property
    def slowing(self) -> float:
        return 1 + min(1.5, self.width / _UNCACHED)

    @property
    def rank(self) -> float:
        """A guess at the rank of D."""
        return min(self.free, 1 + USUAL_YIELD * self.rows)

    def reach_of(self, rows: float) -> float:
        return float(min(self.reach * rows**_SPREAD, _MOST_REACH * self.pivot_work))

    def length_of(self, rows: float) -> float:
        return float(min(self.length * rows**_SPREAD, self.free))


def _dense_elimination(p: Problem, rows: float) -> float:
    return rows * p.free * (_DENSE_ENTRY + p.rank * product_time(p.prime))


def _packed(p: Problem, probabilistic: bool, workers: int) -> float:
    sides = STRIP * math.ceil((p.rank + 2 if probabilistic else p.rows) / STRIP)
    products = sides * (p.nonzeros if probabilistic else p.reach_of(STRIP))
    if not probabilistic:  # the standard order
        products = min(products, STRIP * math.ceil(p.free / STRIP) * p.nonzeros / 2)
    # Combinations leave no unknown zero, so nothing makes up for tiles that are half empty.
    tiles = _SPARSE_TILES if p.is_sparse else 1 + (probabilistic and p.is_sparser_than(STRIP))
    solving = products * product_time(p.prime) * tiles
    solving += _PACK * p.nonzeros + _reading(p, p.nonzeros)
    solving += (_PACK_COLUMN + sides / 16) * p.width
    return PACKED_CALL + (solving + _dense_elimination(p, sides)) / workers


def _reading(p: Problem, work: float) -> float:
    return 0.0 if p.in_memory else work * _READ


def _strip_time(p: Problem, reach: float, other_work: float = 0.0) -> float:
    work = reach * (1 - p.grouped) + other_work
    single = (work * STRIP_WORK + p.width * _SCAN) * p.slowing + _reading(p, work)
    return single + reach * p.grouped * _GROUP_WORK


def _exact(p: Problem, kind: int, workers: int) -> float:
    lanes = lanes_of(p.prime, kind)
    strips, length = math.ceil(p.rows / lanes), p.length_of(lanes)
    unit = ROW_WORK if kind == ROWS else STRIP_WORK
    alone = p.reach * ROW_WORK * p.slowing + _reading(p, p.reach)
    solving = alone if kind == ROWS else _strip_time(p, p.reach_of(lanes))
    # A row meets the new pivots in proportion to its density. If D fills in, it goes dense.
    sparse = strips * p.rank * length / p.free * p.length_of(2) * unit
    dense = _dense_elimination(p, p.rows) + p.rows * p.length * RESPLICE_WORK * unit
    finishing = p.rank * p.length * _FINISH + p.lower_nonzeros * ROW_WORK
    shared = min(workers, strips)
    return (strips * solving + finishing) / shared + min(sparse, dense) / math.sqrt(shared)


def _combined(p: Problem, workers: int) -> float:
    """Workers find many of the same pivots, so they gain less than their number."""
    lanes, length = lanes_of(p.prime, COMBINATIONS), p.lower_nonzeros / p.rows
    block = min(p.rows, lanes + math.sqrt(p.pivot_work * lanes / (2 * USUAL_YIELD * length)))
    wasted = (vanishing_needed(p.prime) + lanes / 2) * p.rows / block
    strips = max(1.0, (p.rank + wasted) / lanes)
    each = _strip_time(p, p.reach_of(block), block * length + p.rank * p.length_of(block) / 2)
    finishing = p.rank * p.length_of(block) * _FINISH_LANE
    return (strips * each + finishing) / math.sqrt(min(workers, strips))


def times(p: Problem, probabilistic: bool, workers: int) -> dict[int, float]:
    """Return the time of reducing and eliminating D, for PACKED and each kind of direct task."""
    found = {kind: _exact(p, kind, workers) for kind in (ROWS, STRIPS)}
    if probabilistic and p.rows > lanes_of(p.prime, COMBINATIONS):
        found[COMBINATIONS] = _combined(p, workers)
    return found | {PACKED: _packed(p, probabilistic, workers)}


def reduced_form_times(
    prime: int, rows: int, free: int, width: int, nonzeros: int, workers: int
) -> dict[int, float]:
    """Return the time of reducing an echelon form fully, if the result is dense."""
    lanes, above = lanes_of(prime, STRIPS), min(nonzeros, rows * rows / 2)
    strips = math.ceil(rows / lanes)
    packed = _PACK * nonzeros + free * (above * product_time(prime) + 2 * rows * _DENSE_ENTRY)
    narrow = min(above, strips * rows / 2) * free * STRIP_WORK + strips * width * _SCAN
    narrow += rows * free * _FINISH_LANE + nonzeros * ROW_WORK
    return {PACKED: PACKED_CALL + packed / workers, STRIPS: narrow / min(workers, strips)}
