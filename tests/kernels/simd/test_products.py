"""The inner loops against Python's integers, at the bounds that their sums rely on.

The loops are portable, so the code meant for every instruction set runs on any host.
"""

import functools
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from gbla.kernels.primitives import STRIP
from gbla.kernels.simd import instruction_sets
from gbla.kernels.simd.arithmetic import MAX_TERMS
from gbla.kernels.simd.instruction_sets import INSTRUCTION_SETS, instruction_set_for
from gbla.kernels.simd.products import subtract_dense, subtract_segment

# Among them are the primes on either side of each change of arithmetic, or of the steps in a group.
FIELDS = [
    *((np.int16, prime) for prime in (2, 3, 251, 5791, 5801, 32749, 32771, 65521)),
    *((np.float32, prime) for prime in (2, 65537, 8388593)),
    *((np.int32, prime) for prime in (2, 3, 8388617, 2**28 - 57, 2**31 - 1, 2**31 + 11, 2**32 - 5)),
]
BYTES = [(np.int8, prime) for prime in (2, 3, 251)]  # which only the strips of a solve have
fields = pytest.mark.parametrize(("element", "prime"), FIELDS)
strip_fields = pytest.mark.parametrize(("element", "prime"), FIELDS + BYTES)


@functools.cache
def fresh_loops(variety):
    """Both loops, not yet compiled. Instruction sets that make the same code share them."""
    dense = numba.njit(lambda a, b, c, d, e, f: subtract_dense(a, b, c, d, e, f))
    segment = numba.njit(lambda a, b, c, d, e, f, g, h: subtract_segment(a, b, c, d, e, f, g, h))
    return dense, segment


@pytest.fixture(params=[None, *INSTRUCTION_SETS], ids=lambda s: s.name if s else "native")
def loops(request, element, monkeypatch):
    triple, _, features = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()
    chosen, asked = request.param or instruction_set_for(triple, features), []
    monkeypatch.setattr(
        instruction_sets, "instruction_set_for", lambda *_: asked.append(1) or chosen
    )
    arithmetic = chosen.arithmetic[numba.from_dtype(element)]
    both = fresh_loops((chosen.register_bytes, chosen.registers, arithmetic))
    compiled = sum(len(loop.signatures) for loop in both)
    yield both
    assert len(asked) == sum(len(loop.signatures) for loop in both) - compiled


def centred(values, prime):
    values = values % prime
    return np.where(values > prime // 2, values - prime, values)


def draws(prime):
    """Functions from a shape to centred elements: random ones, then the extremes."""
    random, half = np.random.default_rng(prime), prime // 2
    yield lambda shape: centred(random.integers(prime, size=shape), prime)
    for value in (half, -half, (half - 255) | 255, -half | 255):
        yield lambda shape, value=value: centred(np.full(shape, value), prime)


@fields
def test_dense(loops, element, prime):
    dense, _ = loops
    for left in draws(prime):
        for right in draws(prime):
            rows, sources = left((2, STRIP)), right((MAX_TERMS, STRIP, 2))
            factors = left((2, 2 * MAX_TERMS))
            plain = sources.transpose(0, 2, 1).reshape(-1, STRIP).astype(object)
            expected = centred(rows - factors.astype(object) @ plain, prime)
            rows, sources, factors = (a.astype(element) for a in (rows, sources, factors))
            dense(rows.ravel(), sources.ravel(), *factors, MAX_TERMS, prime)
            assert (rows.astype(np.int64) == expected).all()


def coefficient_type(element):
    return np.int16 if element == np.int8 else element


@pytest.mark.parametrize(("element", "prime"), BYTES)
def test_segment_of_bytes_at_the_extremes(loops, element, prime):
    _, segment = loops
    for left in draws(prime):
        for right in draws(prime):
            strip, tiles = left((MAX_TERMS + 1, STRIP, 2)), right((MAX_TERMS, 2, 2))
            products = strip[:-1].astype(object) @ tiles.transpose(0, 2, 1).astype(object)
            expected = centred(strip[-1] - products.sum(axis=0), prime)
            words = tiles.astype(coefficient_type(element)).ravel().view(np.int32)
            terms = np.concatenate([np.arange(MAX_TERMS, dtype=np.int32), words])
            strip, live = strip.astype(element), np.ones(MAX_TERMS + 1, np.uint8)
            segment(strip.ravel(), live, terms, 0, MAX_TERMS, MAX_TERMS, prime, STRIP)
            assert (strip[-1].astype(np.int64) == expected).all()


@strip_fields
@pytest.mark.parametrize("target_is_live", [0, 1])
@pytest.mark.parametrize(("share", "lanes"), [(0.5, STRIP), (0.97, STRIP), (0.9, 13), (0.9, 33)])
def test_segment_skips_pairs_that_are_not_live(loops, element, prime, target_is_live, share, lanes):
    _, segment = loops
    random, draw = np.random.default_rng(1), next(draws(prime))
    strip, live = draw((200, STRIP, 2)), (random.random(200) < share).astype(np.uint8)
    live[199] = target_is_live
    sources, tiles = random.permutation(199)[:MAX_TERMS], draw((MAX_TERMS, 2, 2))
    tiles[60:100, 1] = tiles[100:, 0] = 0
    stored = np.concatenate([tiles[:60].ravel(), tiles[60:100, 0].ravel(), tiles[100:, 1].ravel()])
    words = stored.astype(coefficient_type(element)).view(np.int32)
    terms = np.concatenate([sources.astype(np.int32), words])
    meant = (strip * live[:, None, None]).astype(object)
    products = (
        meant[source] @ tile.T.astype(object) for source, tile in zip(sources, tiles, strict=True)
    )
    expected = centred(meant[199] - sum(products), prime)
    strip = strip.astype(element)
    segment(strip.ravel(), live, terms, 0, 60 | 40 << 8 | 28 << 16, 199, prime, lanes)
    assert (strip[199].astype(np.int64) == expected)[:lanes].all()
    assert live[199] == 1


@pytest.mark.parametrize(
    ("triple", "features", "name"),
    [
        ("x86_64-linux", "+avx2,+avx512bw,+avx512vnni", "avx512-vnni"),
        ("x86_64-linux", "+avx2,+avx512bw,-avx512vnni", "avx512"),
        ("x86_64-linux", "+avx2,+avxvnni,-avx512bw", "avx-vnni"),
        ("x86_64-linux", "+avx2,-avxvnni", "avx2"),
        ("x86_64-linux", "", "sse2"),
        ("aarch64-linux", "+neon", "generic"),
    ],
)
def test_the_choice_of_instruction_set(triple, features, name):
    assert instruction_set_for(triple, features).name == name


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="names processors of x86-64")
@pytest.mark.parametrize(("processor", "features"), [("haswell", "+avx2,+fma"), ("x86-64", "")])
def test_older_processors(processor, features):
    """The sums of every field, in a process whose Numba knows only of an older processor."""
    if features and "avx2" not in Path("/proc/cpuinfo").read_text():
        pytest.skip("this processor lacks AVX2")
    environment = os.environ | {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": features}
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "-k", "native", __file__]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout
