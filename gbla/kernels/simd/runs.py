"""The vector loops of the splice, which move entries and tiles a *run* at a time.

Rows from F4 and F5 have long runs of neighbouring columns. A *line* is the 8 tiles that two rows
have in 16 consecutive nodes, as element [node, row], and one vector operation fills or empties it.

These loops read whole vectors, up to SLACK items beyond either end of what they are given, and
ignore what they find there. So their arrays must lie within a larger scratch space.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gbla.kernels.simd.arithmetic import I32, I64
from gbla.kernels.simd.instruction_sets import target_of
from gbla.kernels.simd.products import unwrapped

LINE_NODES = 16
LINE_TILES = LINE_NODES // 2
BATCH = 64  # items whose runs are found at once
SLACK = BATCH + 1


def _at(b: Any, base: Any, index: Any, count: int, element: Any = None) -> Any:
    """Return a pointer to a vector of `count` items, from base[index] on."""
    kind = ir.VectorType(element or base.type.pointee, count)
    return b.bitcast(b.gep(base, [index]), kind.as_pointer())


def _pick(b: Any, vector: Any, lanes: list[int]) -> Any:
    return b.shuffle_vector(vector, vector, ir.VectorType(I32, len(lanes))(lanes))


def _splat(b: Any, scalar: Any, count: int, kind: Any = I32) -> Any:
    one = b.insert_element(ir.VectorType(kind, 1)(None), b.trunc(scalar, kind), I32(0))
    return _pick(b, one, [0] * count)


def _counting(count: int) -> Any:
    return ir.VectorType(I32, count)(list(range(count)))


def _call(b: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call the LLVM intrinsic of this name, where {} stands for the first argument's type."""
    kind = arguments[0].type
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    name = "llvm." + name.format(f"v{kind.count}i{kind.element.width}")
    return b.call(cgutils.get_or_insert_function(b.module, signature, name), arguments)


@intrinsic
def run_ends(typing: Any, numbers: Any, first: Any, count: Any, unit: Any, stepping: Any) -> Any:
    """Return a bit for each of `count` numbers from `first` on that is the last of its run.

    numbers:  uint32. Those of a run lie between two multiples of `unit`, a power of two.
    count:    1 to BATCH. The last of them always ends a run.
    stepping: whether each number of a run must also differ by 1 from the one before
    """

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        data, first, count, unit, stepping = unwrapped(context, b, signature, arguments)
        own, after = (b.load(_at(b, data, b.add(first, I64(k)), BATCH), align=1) for k in (0, 1))
        apart = b.icmp_unsigned(">=", b.xor(own, after), _splat(b, unit, BATCH))
        jumps = b.icmp_unsigned(">", b.add(b.sub(after, own), own.type(1)), own.type(2))
        ends = b.or_(b.bitcast(apart, I64), b.and_(b.bitcast(jumps, I64), b.sext(stepping, I64)))
        last = b.shl(I64(1), b.sub(count, I64(1)))
        return b.or_(b.and_(ends, b.sub(last, I64(1))), last)

    return types.int64(numbers, *[types.int64] * 3, types.boolean), emit


@intrinsic
def put_run(
    typing: Any,
    table: Any,
    in_use: Any,
    row: Any,
    node: Any,
    descending: Any,
    values: Any,
    first: Any,
    count: Any,
    prime: Any,
) -> Any:
    """Enter `count` residues, from values[first] on, in the row 0 or 1 of a line, centred.

    table:  element [node, row]. If the line is not `in_use`, all its other elements become zero.
            If it is, those that are entered must be zero beforehand.
    node:   that of the first value. Those of the others follow it in the same line, or precede it.
    values: uint32
    """

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        elements, in_use, row, node, down, data, first, count, prime = unwrapped(
            context, b, signature, arguments
        )
        n, width = LINE_NODES, table.dtype.bitwidth
        place, both = b.and_(node, I64(n - 1)), ir.IntType(2 * width)
        skipped = b.select(down, b.sub(I64(n - 1), place), place)
        run = b.load(_at(b, data, b.sub(first, skipped), n), align=1)
        large = b.icmp_unsigned(">", run, _splat(b, b.lshr(prime, I64(1)), n))
        run = b.select(large, b.sub(run, _splat(b, prime, n)), run)
        if table.dtype == types.float32:
            run = b.bitcast(b.sitofp(run, ir.VectorType(ir.FloatType(), n)), run.type)
        inside = b.icmp_unsigned(
            "<", b.sub(_counting(n), _splat(b, skipped, n)), _splat(b, count, n)
        )
        run = b.select(
            inside, b.and_(run, run.type(0xFFFF)) if width == 16 else run, run.type(None)
        )
        turned = b.and_(
            b.xor(run, _pick(b, run, list(range(n))[::-1])), _splat(b, b.sext(down, I64), n)
        )
        run = b.xor(run, turned)
        run = b.zext(run, ir.VectorType(both, n)) if width > 16 else run
        run = b.shl(run, _splat(b, b.mul(row, I64(width)), n, both))
        line = _at(b, elements, b.shl(b.sub(node, place), I64(1)), n, both)
        old = b.and_(b.load(line, align=1), _splat(b, b.sext(in_use, I64), n, both))
        b.store(b.or_(old, run), line, align=1)
        return context.get_dummy_value()

    whole, flag = types.int64, types.boolean
    return types.void(table, flag, whole, whole, flag, values, whole, whole, whole), emit


@intrinsic
def take_line(typing: Any, table: Any, line: Any, pairs: Any, words: Any, end: Any) -> Any:
    """Append the nonzero tiles of a line to a list of `end` tiles, and return its new end.

    table: element [node, row]
    pairs: uint32 [tile], the number of each tile's pair of nodes
    words: int64 words of element [tile, node, row]

    The list must have room for a whole line, all of which may be written.
    """

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        elements, line, numbers, contents, end = unwrapped(context, b, signature, arguments)
        size = table.dtype.bitwidth // 16  # words in a tile
        step = LINE_TILES // size if target_of(context).compresses else 1
        for skip in range(0, LINE_TILES, step):
            pair = b.add(b.mul(line, I64(LINE_TILES)), I64(skip))
            tiles = b.load(_at(b, elements, b.mul(pair, I64(4)), step * size, I64), align=1)
            merged = b.or_(tiles, _pick(b, tiles, [k ^ size - 1 for k in range(step * size)]))
            chosen = b.icmp_unsigned("!=", merged, merged.type(None))
            nonzero = _pick(b, chosen, list(range(0, step * size, size)))
            own = b.add(_splat(b, pair, step), _counting(step))
            if step > 1:
                name = "experimental.vector.compress.{}"
                tiles = _call(b, name, tiles.type, tiles, chosen, tiles.type(None))
                own = _call(b, name, own.type, own, nonzero, own.type(None))
            b.store(tiles, _at(b, contents, b.mul(end, I64(size)), step * size), align=1)
            b.store(own, _at(b, numbers, end, step), align=1)
            end = b.add(end, b.ctpop(b.zext(b.bitcast(nonzero, ir.IntType(step)), I64)))
        return end

    return types.int64(table, types.int64, pairs, words, types.int64), emit


@intrinsic
def move_tiles(
    typing: Any, like: Any, source: Any, first: Any, target: Any, place: Any, count: Any, key: Any
) -> Any:
    """Copy `count` tiles of elements `like` those of an array from one list to a place in another.

    source, target: tuples (pairs, words), as for `take_line`
    key:            a tuple (kept, added). A pair becomes pair & kept | added.

    Nothing else is written, so the places after the run may be in use.
    """

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        _, origin, first, goal, place, count, (kept, added) = (
            cgutils.unpack_tuple(b, value) if isinstance(kind, types.BaseTuple) else value
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        old, new = (
            [context.make_array(kind)(context, b, it).data for kind, it in zip(source, arrays)]  # noqa: B905
            for arrays in (origin, goal)
        )
        n, sizes = LINE_TILES, (1, like.dtype.bitwidth // 16)
        with cgutils.for_range_slice(b, I64(0), count, I64(n)) as (done, _):
            wanted = b.icmp_signed("<", _counting(n), _splat(b, b.sub(count, done), n))
            for array, size in enumerate(sizes):
                at, to = (b.mul(b.add(start, done), I64(size)) for start in (first, place))
                items = b.load(_at(b, old[array], at, n * size), align=1)
                if array == 0:
                    items = b.or_(b.and_(items, _splat(b, kept, n)), _splat(b, added, n))
                mask = _pick(b, wanted, [k // size for k in range(n * size)])
                pointer = _at(b, new[array], to, n * size)
                _call(b, "masked.store.{}.p0", ir.VoidType(), items, pointer, I32(1), mask)
        return context.get_dummy_value()

    whole = types.int64
    return types.void(like, source, whole, target, whole, whole, types.UniTuple(whole, 2)), emit


@intrinsic
def copy_tile(typing: Any, tiles: Any, first: Any, strip: Any, place: Any) -> Any:
    """Copy the 4 elements from tiles[first] on to a place in a strip, whose type may be int8."""

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        source, first, target, place = unwrapped(context, b, signature, arguments)
        tile, pointer = b.load(_at(b, source, first, 4), align=1), _at(b, target, place, 4)
        b.store(b.trunc(tile, pointer.type.pointee), pointer, align=1)
        return context.get_dummy_value()

    return types.void(tiles, types.int64, strip, types.int64), emit


@intrinsic
def copy_words(typing: Any, source: Any, first: Any, target: Any, place: Any, count: Any) -> Any:
    """Copy `count` int32 from source[first] on to a place in another array."""

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        old, first, new, place, count = unwrapped(context, b, signature, arguments)
        cgutils.raw_memcpy(b, b.gep(new, [place]), b.gep(old, [first]), count, 4)
        return context.get_dummy_value()

    return types.void(source, types.int64, target, types.int64, types.int64), emit
