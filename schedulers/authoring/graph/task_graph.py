"""`TaskGraph`: tasks in program order, whose dependencies follow from what they read and write."""

import array
import contextlib
import functools
import keyword
import math
import operator
import re
import struct
import sys
import types
from collections.abc import Iterable, Sequence
from typing import Any

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher

from schedulers import registry
from schedulers.authoring.graph.body import Kind, generated
from schedulers.authoring.graph.checking import check_writes, flat_bytes
from schedulers.authoring.graph.dependencies import Uses, dependencies_of, regions_of
from schedulers.authoring.graph.views import READ, UNDECLARED, WRITE, Layouts, View
from schedulers.base import Scheduler
from schedulers.machine.blas import single_blas_thread
from schedulers.machine.memory import PAGE
from schedulers.policies.pages import checked_groups
from schedulers.tasks.graph import Graph
from schedulers.tasks.trace import Trace

MOST_ARRAYS = 256  # every task is handed all of them
_NOTHING: Any = ()
_FLOAT = struct.Struct("d")


class TaskGraph:
    """A task graph on NumPy arrays, which runs on every scheduler.

    Add the tasks in an order in which they could run one after another, and say what each reads
    and writes. A task then waits for the earlier ones that write what it touches, and for those
    that read what it writes.

    >>> import numpy as np
    >>> def square(part):
    ...     part *= part
    >>> def total(values, out):
    ...     out[0] = values.sum()
    >>> values, result = np.arange(6.0), np.zeros(1)
    >>> graph = TaskGraph("squares")
    >>> x, y = graph.array(values), graph.array(result)
    >>> for start in (0, 2, 4):
    ...     _ = graph.add(square, x.write[start : start + 2])
    >>> last = graph.add(total, x.read, y.write)
    >>> graph.build().before(last).tolist()
    [0, 1, 2]
    >>> graph.check()
    >>> graph.run("threads", threads=2)
    >>> result
    array([55.])
    """

    def __init__(self, name: str = "graph") -> None:
        self.name = name
        self._arrays: dict[str, np.ndarray] = {}
        self._layouts = Layouts()
        self._numbers: dict[tuple[Any, ...], int] = {}  # of the kinds, by function and types
        self._kinds: list[Kind] = []
        self._costs = array.array("d")
        # Flat for all tasks: their rows of arguments, their declared views as (array, offset,
        # layout, mode), their explicit dependencies, and how long those three were after each.
        self._words, self._uses, self._after = (array.array("q") for _ in range(3))
        self._ends = array.array("q", [0, 0, 0])
        self._built: Graph | None = None
        self._homes: dict[str, np.ndarray] = {}  # as asked for: the first bytes, and their groups
        self._written: dict[str, np.ndarray] = {}  # where the written parts of each array begin

    def __len__(self) -> int:
        return len(self._costs)

    def array(self, values: np.ndarray, name: str | None = None, *, homes: Any = None) -> View:
        """Make an array known to the graph, and return a view of all of it. Nothing is copied.

        Index the view with whole numbers and slices, and add `.read` or `.write`, before the index
        or after it. The array must be contiguous, and may have any number of dimensions.

        `homes` gives a whole number for each index of the leading axes. A scheduler that places
        memory keeps the parts with equal numbers on one NUMA node. By default each part that tasks
        write is a group of its own.

        >>> tiles = TaskGraph().array(np.zeros((4, 6)), "tiles")
        >>> tiles.write[:2, 3:]
        <view of tiles with shape (2, 3)>
        """
        name = f"array{len(self._arrays)}" if name is None else name
        if not isinstance(values, np.ndarray):
            raise ValueError(f"{name} must be a NumPy array, not {type(values).__name__}")
        if not name.isidentifier() or name[0] == "_" or keyword.iskeyword(name):
            raise ValueError(f"an array's name must be an identifier such as 'tiles', not {name!r}")
        if values.dtype.hasobject or not (values.dtype.isnative and values.flags.aligned):
            raise ValueError(f"{name} must hold aligned native numbers, not {values.dtype}")
        if not values.flags.forc:
            raise ValueError(f"{name} is not contiguous: give the whole array, and slice its view")
        for other, known in self._arrays.items():
            if other == name:
                raise ValueError(f"graph {self.name!r} already has an array named {name}")
            if np.may_share_memory(values, known):
                raise ValueError(
                    f"{name} overlaps {other}: give the array once, and slice its view"
                )
        if len(self._arrays) == MOST_ARRAYS:
            raise ValueError(f"a graph takes {MOST_ARRAYS} arrays: make the tiles parts of one")
        if homes is not None:
            groups = np.asarray(homes)
            if groups.shape != values.shape[: groups.ndim] or not values.flags.c_contiguous:
                raise ValueError(
                    f"homes must have the shape of the leading axes of {name}, in C order"
                )
            first = np.arange(groups.size) * (values.nbytes // max(1, groups.size))
            self._homes[name] = checked_groups(flat_bytes(values), first, groups.ravel()).T
        self._arrays[name], self._built = np.asarray(values), None
        self._layouts.names.append(name)
        layout = self._layouts[values.dtype, values.shape, values.strides]
        return View(len(self._arrays) - 1, 0, layout, UNDECLARED, "")

    def add(
        self,
        function: Any,
        *arguments: Any,
        reads: View | Iterable[View] = _NOTHING,
        writes: View | Iterable[View] = _NOTHING,
        after: int | Iterable[int] = _NOTHING,
        cost: float = 1.0,
    ) -> int:
        """Add the task `function(*arguments)`, and return its number.

        function:       a Numba function, or a Python function that Numba can compile.
        arguments:      numbers, text, None, and views, which the function gets as NumPy arrays.
                        A single element is an array of length 1. `view.read` and `view.write`
                        declare what the task does with all of that view.
        reads, writes:  more views that it touches. Use them to pass a whole array, with neither
                        `.read` nor `.write`, and to declare only parts of it.
        after:          earlier tasks that it must wait for in any case.
        cost:           an estimate of its time, in any one unit, from which priorities follow.

        >>> def step(x, i):
        ...     x[i] += x[i - 1]
        >>> graph = TaskGraph("sums")
        >>> x = graph.array(np.ones(3), "x")
        >>> [graph.add(step, x, i, reads=x[i - 1], writes=x[i]) for i in (1, 2)]
        [0, 1]
        >>> graph.add(step, x, 3, reads=x[2], writes=x[3])
        Traceback (most recent call last):
        ValueError: task 2 (step) of graph 'sums': x[3] lies outside the shape (3,)
        """
        task, layouts = len(self._costs), self._layouts
        words, signature, undeclared = [0], [function], _NOTHING
        uses: list[int] = []
        try:
            for argument in arguments:
                kind = type(argument)
                if kind is View:
                    number, offset, layout, mode, fault = argument
                    if fault or layout.known is not layouts:
                        self._declared(argument, mode)
                    if mode:
                        uses += number, offset, layout.number, mode
                    else:
                        undeclared += (number,)
                    words += number, offset
                    words += layout.words
                    signature.append(layout.form)
                elif kind is int:
                    words.append(argument)
                    signature.append(int)
                else:
                    signature.append(_other(argument, words))
            if reads is not _NOTHING:
                uses += self._declared(reads, READ)
            if writes is not _NOTHING:
                uses += self._declared(writes, WRITE)
            for number in undeclared:
                if number not in uses[::4]:
                    name = layouts.names[number]
                    raise ValueError(
                        f"it does not say what it does with {name}; pass {name}.read or "
                        f"{name}.write, or list the parts that it touches in reads= and writes="
                    )
            if after is not _NOTHING:
                after = _earlier(after, task)
            if not 0 <= cost < math.inf:
                raise ValueError(f"its cost must be a finite number, at least 0, not {cost}")
            row = array.array("q", words)
            if (number := self._numbers.get(key := tuple(signature), -1)) < 0:
                number = self._new_kind(key)
        except (ValueError, TypeError, OverflowError) as error:
            raise ValueError(f"{self._about(task, function)}: {error}") from None
        row[0], self._built = number, None
        self._words += row
        self._uses.fromlist(uses)
        if after:
            self._after.extend(after)
        self._ends.fromlist([len(self._words), len(self._uses), len(self._after)])
        self._costs.append(cost)
        return task

    def _about(self, task: int, function: Any) -> str:
        return f"task {task} ({getattr(function, '__name__', function)}) of graph {self.name!r}"

    def _declared(self, views: Any, mode: int) -> list[int]:
        found: list[int] = []
        for view in (views,) if isinstance(views, View | np.ndarray) else views:
            if type(view) is not View or view.layout.known is not self._layouts:
                raise ValueError("a region must be a view that comes from this graph's `array`")
            number, offset, layout, _, fault = view
            if fault:
                raise ValueError(fault)
            found += number, offset, layout.number, mode
        return found

    def _new_kind(self, signature: tuple[Any, ...]) -> int:
        function, forms = signature[0], list(self._layouts.forms)
        if not isinstance(function, Dispatcher | types.FunctionType):
            raise ValueError("a task must be a Python function or a Numba function")

        def typed(mark: Any) -> Any:
            if isinstance(mark, tuple):
                return mark[0]
            dtype, *rest = forms[mark] if isinstance(mark, int) else (np.dtype(mark),)
            try:
                element = numba.from_dtype(dtype)
            except numba.NumbaError:
                raise ValueError(f"Numba has no type for {dtype}") from None
            return numba.types.Array(element, *rest) if rest else element

        self._kinds.append(Kind(function, tuple(map(typed, signature[1:]))))
        return self._numbers.setdefault(signature, len(self._numbers))

    def build(self) -> Graph:
        """Work out the dependencies, and return the tasks so far as the `Graph` that is run."""
        if self._built is None:
            word_start, use_start, after_start = np.array(self._ends).reshape(-1, 3).T
            lengths = np.diff(word_start)
            rows = np.zeros((len(self), lengths.max(initial=1)), np.int64)
            rows[np.arange(rows.shape[1]) < lengths[:, None]] = self._words
            which, offset, layout, mode = (
                np.frombuffer(self._uses, np.int64).reshape(-1, 4).T.copy()
            )
            uses = Uses(use_start // 4, which, offset, layout, (mode == WRITE).astype(np.int64))
            names, layouts = tuple(self._arrays), list(self._layouts.values())
            which, offset = which[mode == WRITE], offset[mode == WRITE]
            self._written = {names[k]: _pieces(offset[which == k]) for k in np.unique(which)}
            sizes = [values.nbytes for values in self._arrays.values()]
            explicit = after_start.copy(), np.array(self._after, np.int64)
            self._built = Graph(
                self.name,
                tuple(kind.function.__name__ for kind in self._kinds),
                rows,
                *dependencies_of(uses, layouts, sizes, explicit),
                np.array(self._costs, np.float64),
                access=None,
                declared=functools.partial(regions_of, uses, layouts, names),
            )
        return self._built

    def run(
        self,
        scheduler: Scheduler | str = "threads",
        threads: int | None = None,
        *,
        trace: bool = False,
        **options: Any,
    ) -> Trace | None:
        """Run the tasks, which leaves their results in the arrays. Return a trace if asked to.

        `scheduler` is one that you made, or a name, which `threads` and `options` then go with.
        If its workers are other processes, arrays that did not come from its `allocate` are copied
        to them and back. A task that does not compile raises ValueError, and one that raises an
        exception gives a TaskError. A graph may be run any number of times.

        >>> def fill(x, value):
        ...     x[:] = value
        >>> graph = TaskGraph()
        >>> graph.add(fill, graph.array(np.zeros(2)).write, 1.5)
        0
        >>> graph.run("serial", trace=True).graphs[0].worker.tolist()
        [0]
        """
        with contextlib.ExitStack() as stack:
            if not isinstance(scheduler, Scheduler):
                scheduler = stack.enter_context(registry.create(scheduler, threads, **options))
            elif threads is not None or options:
                raise ValueError(
                    "threads and options go with a scheduler's name, not with one made"
                )
            record = None
            if trace:
                record = stack.enter_context(scheduler.tracing(Trace(keep_regions=True)))
            with scheduler.untimed():
                graph, module = self.build(), generated(self._kinds, self._fields())
            own = {name: flat_bytes(values) for name, values in self._arrays.items()}
            given = dict(own) or {"nothing": np.empty(0, np.uint8)}
            for name in self._written:
                if not own[name].flags.writeable:
                    raise ValueError(f"graph {self.name!r} writes {name}, which is read-only")
                if not scheduler.reaches(own[name]):
                    given[name] = scheduler.allocate(len(own[name]), np.uint8)
            with scheduler.untimed():
                for name, memory in given.items():
                    if name in self._homes:
                        scheduler.give_homes(memory, *self._homes[name])
                    elif name in self._written and not len(scheduler.homes(memory)):
                        scheduler.give_homes(memory, self._written[name])
            copied = [name for name in self._written if given[name] is not own[name]]
            for name in copied:
                given[name][:] = own[name]
            arrays = module.Arrays(**given)
            try:
                scheduler.load(module.body, arrays)
            except Exception:
                self._compile_each(module.KINDS)
                raise
            scheduler.run(graph, module.body, arrays, list(self._written))
            for name in copied:
                own[name][:] = given[name]
        return record

    def check(self) -> None:
        """Run the tasks in order on copies of the arrays, with bounds checks, and watch them.

        Raises a TaskError for the first task that changes memory which it did not declare as
        written, or that raises an exception. Your arrays stay as they are.

        >>> def shift(x, i):
        ...     x[i + 1] = x[i]
        >>> graph = TaskGraph("shift")
        >>> x = graph.array(np.arange(4), "x")
        >>> graph.add(shift, x, 2, writes=x[2])
        0
        >>> graph.check()  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        schedulers...TaskError: task 0 (shift) of graph 'shift' wrote x[3], which it did not ...
        """
        kinds = generated(self._kinds, self._fields(), boundscheck=True).KINDS
        self._compile_each(kinds)
        single_blas_thread.hold()
        try:
            check_writes(self.build(), kinds, self._arrays)
        finally:
            single_blas_thread.release()

    def _fields(self) -> list[str]:
        return list(self._arrays) or ["nothing"]

    def _compile_each(self, kinds: Sequence[Kind]) -> None:
        """Raise ValueError for the first task whose function does not compile."""
        for number, kind in enumerate(kinds):
            try:
                context = kind.function.typingctx
                context.refresh()
                if not context.resolve_function_type(numba.typeof(kind.function), kind.types(), {}):
                    raise TypeError("it has no signature for them")
            except Exception as error:  # Numba's own errors have no common class
                task = int(np.argmax(self.build().arguments[:, 0] == number))
                cause = re.sub(r"\x1b\[\d*m|Failed in nopython.*\n", "", str(error)).strip()
                raise ValueError(
                    f"{self._about(task, kind.function)} does not compile for the arguments "
                    f"({', '.join(map(str, kind.types()))}): {cause}"
                ) from None


def _pieces(starts: np.ndarray) -> np.ndarray:
    """Return 0 and some of these offsets, in ascending order, with at most one in each page."""
    starts = np.sort(np.append(starts, 0))
    return starts[np.diff(starts // PAGE, prepend=-1) > 0]


def _other(argument: Any, words: list[int]) -> Any:
    """Append the words of what is neither a view nor an int, and return a mark for its type."""
    if type(argument) is float:
        words.append(int.from_bytes(_FLOAT.pack(argument), sys.byteorder, signed=True))
        return float
    if argument is None or isinstance(argument, str):
        return (argument,)
    if isinstance(argument, np.ndarray):
        raise ValueError(
            "a NumPy array cannot be an argument: pass a view from the graph's `array`"
        )
    if not isinstance(argument, int | float | complex | np.number | np.bool_):
        raise ValueError(f"an argument must be a view, a number, text or None, not {argument!r}")
    value = np.asarray(argument)
    words += array.array("q", value.tobytes().ljust(8, b"\0"))
    return value.dtype.type


def _earlier(after: Any, task: int) -> list[int]:
    tasks = list(map(operator.index, after if isinstance(after, Iterable) else [after]))
    for other in tasks:
        if not 0 <= other < task:
            raise ValueError(f"it cannot come after {other}, which is not an earlier task")
    return tasks
