"""Parts of a graph's arrays. They are indexed as NumPy's are, but a slice is never clipped."""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np

UNDECLARED, READ, WRITE = range(3)


class Layout:
    """The type, shape and strides of a view. A graph has one object for each that occurs."""

    def __init__(
        self, known: "Layouts", dtype: np.dtype, shape: tuple[int, ...], strides: tuple[int, ...]
    ) -> None:
        self.known, self.dtype, self.shape, self.strides = known, dtype, shape, strides
        self.number = len(known)
        self.inner: dict[int, Layout] = {}  # what remains after so many whole-number indices
        if not shape:  # a single element reaches a task as an array of length 1
            shape, strides = (1,), (dtype.itemsize,)
        forwards = list(zip(shape, strides, strict=True))
        dense = {"C": forwards[::-1], "F": forwards}
        order = next((k for k, axes in dense.items() if not _merged(dtype, axes)[1]), "A")
        self.words = (*shape, *strides)
        self.form = known.forms.setdefault((dtype, len(shape), order), len(known.forms))

    def runs(self) -> tuple[np.ndarray, int]:
        """Return the offset of each contiguous run of bytes, and their common length."""
        if 0 in self.shape:
            return np.empty(0, np.int64), 0
        pairs = list(zip(self.shape, self.strides, strict=True))
        first = sum((count - 1) * stride for count, stride in pairs if stride < 0)
        axes = sorted(((count, abs(stride)) for count, stride in pairs), key=lambda axis: axis[1])
        length, rest = _merged(self.dtype, axes)
        steps = (np.arange(count) * stride for count, stride in reversed(rest))
        return functools.reduce(np.add.outer, steps, np.array([first])).ravel(), length


def _merged(dtype: np.dtype, axes: list[tuple[int, int]]) -> tuple[int, list[tuple[int, int]]]:
    """Return the bytes that the first axes cover without a gap, and the axes that remain."""
    length, axes = dtype.itemsize, [axis for axis in axes if axis[0] != 1]
    while axes and axes[0][1] == length:
        length *= axes.pop(0)[0]
    return length, axes


class Layouts(dict[tuple[np.dtype, tuple[int, ...], tuple[int, ...]], Layout]):
    """The layouts of one graph, with the names of its arrays."""

    def __init__(self) -> None:
        self.forms: dict[tuple[np.dtype, int, str], int] = {}  # Numba's array types, numbered
        self.names: list[str] = []

    def __missing__(self, key: tuple[np.dtype, tuple[int, ...], tuple[int, ...]]) -> Layout:
        self[key] = layout = Layout(self, *key)
        return layout


class _Fields(NamedTuple):
    array: int
    offset: int  # in bytes
    layout: Layout
    mode: int
    fault: str  # why its index was bad. That is reported when a task takes it, to name the task


_new: Any = tuple.__new__


class View(_Fields):
    """A part of one of a graph's arrays. `read` and `write` say what a task does with it."""

    __slots__ = ()

    @property
    def read(self) -> "View":
        """This view, declared as one that the task only reads."""
        array, offset, layout, _, fault = self
        return _new(View, (array, offset, layout, READ, fault))

    @property
    def write(self) -> "View":
        """This view, declared as one that the task writes, and may read as well."""
        array, offset, layout, _, fault = self
        return _new(View, (array, offset, layout, WRITE, fault))

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return self.layout.shape

    def __repr__(self) -> str:
        return f"<view of {self.layout.known.names[self.array]} with shape {self.shape}>"

    def __getitem__(self, key: Any) -> "View":  # type: ignore[override]
        array, offset, layout, mode, fault = self
        key = key if type(key) is tuple else (key,)
        shape, strides, axis, moved = layout.shape, layout.strides, 0, offset
        if len(key) <= len(shape):  # the usual case, kept quick: whole numbers within range
            for index in key:
                if type(index) is not int or not 0 <= index < shape[axis]:
                    break
                moved += index * strides[axis]
                axis += 1
            else:
                if (inner := layout.inner.get(axis)) is None:
                    inner = layout.known[layout.dtype, shape[axis:], strides[axis:]]
                    layout.inner[axis] = inner
                return _new(View, (array, moved, inner, mode, fault))
        try:
            moved, inner = _indexed(layout, key)
        except (IndexError, TypeError, ValueError) as error:
            written = f"{layout.known.names[array]}[{', '.join(map(_text, key))}]"
            return View(array, offset, layout, mode, fault or f"{written} {error}")
        return _new(View, (array, offset + moved, inner, mode, fault))


def _indexed(layout: Layout, key: tuple[Any, ...]) -> tuple[int, Layout]:
    """Return the offset and the layout that an index selects."""
    shape, strides = layout.shape, layout.strides
    for place, index in enumerate(key):
        if index is Ellipsis:
            key = key[:place] + (slice(None),) * (len(shape) - len(key) + 1) + key[place + 1 :]
            break
    if len(key) > len(shape):
        raise IndexError(f"has too many indices for the shape {shape}")
    offset, axis = 0, len(key)
    counts: tuple[int, ...] = ()
    steps: tuple[int, ...] = ()
    for index, length, stride in zip(key, shape, strides, strict=False):
        if type(index) is slice:
            start, stop, step = index.start, index.stop, index.step
            if step is None and type(start) is type(stop) is int and 0 <= start <= stop <= length:
                count, step = stop - start, 1
            else:
                start, count, step = _sliced(index, length, shape)
            counts, steps = (*counts, count), (*steps, step * stride)
        elif isinstance(index, bool) or not isinstance(index, int | np.integer):
            raise TypeError("is not a region: an index must be a whole number or a slice")
        elif -length <= index < length:
            start = int(index) % length
        else:
            raise IndexError(f"lies outside the shape {shape}")
        offset += start * stride
    return offset, layout.known[layout.dtype, counts + shape[axis:], steps + strides[axis:]]


def _sliced(index: slice, length: int, shape: tuple[int, ...]) -> tuple[int, int, int]:
    """Return the first element of a slice, their number, and the step."""
    try:
        start, stop, step = index.indices(length)
    except (TypeError, ValueError) as error:
        raise ValueError(f"is not a region: {error}") from None
    ends = [operator.index(end) for end in (index.start, index.stop) if end is not None]
    if any(abs(end) > length for end in ends):
        raise IndexError(f"lies outside the shape {shape}")
    if (stop - start) * step < 0:
        raise IndexError(f"ends before it begins, in the shape {shape}")
    count = len(range(start, stop, step))
    return start if count else 0, count, step


def _text(index: Any) -> str:
    if not isinstance(index, slice):
        return "..." if index is Ellipsis else str(index)
    parts = (index.start, index.stop, index.step)
    return ":".join("" if part is None else str(part) for part in parts).removesuffix(":")
