"""The vector loops of the splice against NumPy, with and without an instruction that compresses."""

import functools

import numba
import numpy as np
import pytest

from gbla.kernels.simd import instruction_sets
from gbla.kernels.simd.instruction_sets import INSTRUCTION_SETS
from gbla.kernels.simd.runs import BATCH, LINE_NODES, put_run, run_ends, take_line

FIELDS = [(np.int16, 2), (np.int16, 65521), (np.float32, 8388593), (np.int32, 2**32 - 5)]


@functools.cache
def fresh_loop(compresses):
    @numba.njit
    def fill_and_take(table, runs, values, prime, pairs, words):
        for index in range(len(runs)):
            row, node, down, first, count = runs[index]
            put_run(table, index > 0, row, node, down != 0, values, first, count, prime)
        return take_line(table, 1, pairs, words, 0)

    return fill_and_take


@pytest.mark.parametrize(
    "target", [INSTRUCTION_SETS[0], INSTRUCTION_SETS[-1]], ids=lambda s: s.name
)
@pytest.mark.parametrize(("element", "prime"), FIELDS)
def test_runs_become_the_nonzero_tiles_of_a_line(target, element, prime, monkeypatch):
    monkeypatch.setattr(instruction_sets, "instruction_set_for", lambda *_: target)
    random = np.random.default_rng(prime)
    extremes = np.array([1, prime // 2, min(prime // 2 + 1, prime - 1), prime - 1], np.uint32)
    for _ in range(200):
        values, runs = random.choice(extremes, 4 * LINE_NODES), []
        expected = np.zeros((LINE_NODES, 2), np.int64)
        for row in range(2):
            low, high = np.sort(random.choice(LINE_NODES + 1, 2, replace=False))
            down, first = random.integers(2), LINE_NODES + random.integers(LINE_NODES)
            runs.append((row, LINE_NODES + (high - 1 if down else low), down, first, high - low))
            expected[low:high, row] = values[first : first + high - low][:: -1 if down else 1]
        expected = np.where(expected > prime // 2, expected - prime, expected).reshape(-1, 4)
        table = np.full(6 * LINE_NODES, 77, element)  # whatever was there must not show
        pairs, tiles = np.zeros(LINE_NODES, np.uint32), np.zeros((LINE_NODES, 4), element)
        words = tiles.ravel().view(np.int64)
        count = fresh_loop(target.compresses)(table, np.array(runs), values, prime, pairs, words)
        nonzero = np.flatnonzero(expected.any(axis=1))
        assert pairs[:count].tolist() == (LINE_NODES // 2 + nonzero).tolist()
        assert tiles[:count].astype(np.int64).tolist() == expected[nonzero].tolist()
        assert (table.reshape(3, -1)[::2] == 77).all()


def test_run_ends():
    ends = numba.njit(lambda numbers, count, stepping: run_ends(numbers, 1, count, 16, stepping))
    random = np.random.default_rng(0)
    for count in range(1, BATCH + 1):
        numbers = 2**31 + np.cumsum(random.choice([1, 1, 1, -1, 2, -2, 40], BATCH + 2))
        own, after = numbers[1:count], numbers[2 : count + 1]
        for stepping in (False, True):
            expected = (own // 16 != after // 16) | (stepping & (abs(after - own) != 1))
            bits = ends(numbers.astype(np.uint32), count, stepping) % 2**64
            assert bits == sum(1 << k for k in [*np.flatnonzero(expected).tolist(), count - 1])
