"""What a worker of the process pool runs, and the messages that it takes.

A message never holds an array's data, but only its place in the shared heap.
"""

import pickle
import traceback
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np

from schedulers.backends.processes.shared_heap import attach
from schedulers.backends.worker_loop import serve
from schedulers.compiled.entry import Kernel
from schedulers.compiled.native import load
from schedulers.machine.memory import Pages, zeros
from schedulers.policies.binding import Bound
from schedulers.policies.compiling import compiled_entry, python_entry
from schedulers.policies.definition import PolicyError
from schedulers.policies.state import Form, with_arrays
from schedulers.policies.view import View
from schedulers.tasks.job import Copies, Ledger, TaskContext

# Where an array is in the heap: its segment's offset in the file and size, the bytes into the
# segment, its dtype and its shape. A list pickles quickly, and no part of a state is one.
HeapSpan = list[Any]


class Rules(NamedTuple):
    """The first message: the policy's pickled class, and the form of its state if that is known."""

    policy: bytes
    form: Form | None


class Order(NamedTuple):
    """The message that tells a worker to run a graph."""

    kernel: int  # among those that it was sent
    tuples: list[list[HeapSpan]]
    of_cpu: HeapSpan | None
    tasks: HeapSpan
    signals: HeapSpan
    view: dict[str, Any]  # its parts, with a span for each array
    state: Any  # likewise
    ledger: HeapSpan
    workers: int
    scratch_bytes: int
    alive: set[int]  # the offsets of the segments still in use; the others may be unmapped


class Failure(NamedTuple):
    """The answer of a worker that raised an exception."""

    text: str
    of_policy: bool = False


class _Worker:
    def __init__(self, heap: int, number: int) -> None:
        self._heap, self._number = heap, number
        self._segments: dict[int, np.ndarray] = {}
        self.kernels: list[Kernel] = []
        self._scratch = zeros(0)

    def _array(self, place: HeapSpan) -> np.ndarray:
        offset, size, skip, dtype, shape = place
        if offset not in self._segments:
            pages = Pages(size)
            attach(pages, self._heap, offset)
            self._segments[offset] = pages.view(size)
        return np.ndarray(shape, dtype, self._segments[offset], skip)

    def adopt(self, rules: Rules) -> None:
        """Load the policy and the loop."""
        self._policy = pickle.loads(rules.policy)
        load(serve)
        if not self._policy.compiled:
            python_entry()
        elif rules.form is not None:
            compiled_entry(self._policy, rules.form)

    def run(self, order: Order) -> None:
        """Take part in a graph."""
        self._segments = {k: pages for k, pages in self._segments.items() if k in order.alive}
        if len(self._scratch) < order.scratch_bytes:
            self._scratch = zeros(order.scratch_bytes)
        copies = Copies(
            [[self._array(place) for place in places] for places in order.tuples],
            self._array(order.of_cpu) if order.of_cpu else None,
        )
        ledger = Ledger(self._array(order.ledger), order.workers)
        scratch = self._scratch[None, : order.scratch_bytes]
        kernel = self.kernels[order.kernel]
        context = TaskContext(kernel, self._array(order.tasks), copies, ledger, scratch)
        parts = {k: self._array(v) if isinstance(v, list) else v for k, v in order.view.items()}
        try:
            bound = Bound(self._policy, View.of_parts(parts), with_arrays(order.state, self._array))
            with bound.explaining():
                serve(context.words, bound.words, self._array(order.signals), self._number)
        except BaseException:
            ledger.cancel()
            raise


def main(connection: Connection, heap: int, number: int) -> None:
    """Say that we are ready, and then answer each message."""
    worker = _Worker(heap, number)
    answer: Any = None
    while True:
        connection.send(answer)
        connection.poll(None)
        answer = None
        try:
            message = connection.recv()  # which imports the kernel's module, and so may fail
            if isinstance(message, Order):
                worker.run(message)
            elif isinstance(message, Rules):
                worker.adopt(message)
            else:
                worker.kernels.append(message)
                answer = message.address()
        except (EOFError, ConnectionError):
            return
        except PolicyError as error:
            answer = Failure(str(error), of_policy=True)
        except Exception:
            answer = Failure(traceback.format_exc())
