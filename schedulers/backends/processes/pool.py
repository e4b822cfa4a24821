"""A lasting pool of processes over shared memory.

The policy is that of `threads`, unless the option `policy` gives another. Its state lies in shared
memory beside the arrays, so the caller sends one short message a graph and sleeps.
A worker that dies is seen at once by its broken connection. Its task may be half done, in place,
so that is an error; the next graph gets a new pool.
"""

import itertools
import pickle
import weakref
from collections.abc import Sequence
from multiprocessing.connection import wait
from typing import Any

import numpy as np
from numba.core.serialize import dumps

from schedulers.authoring.loading import load_class
from schedulers.authoring.sending import portable
from schedulers.backends.policy_team import PolicyScheduler, make_policy
from schedulers.backends.processes.shared_heap import Segment, fill, heap_of_process
from schedulers.backends.processes.worker import Failure, HeapSpan, Order, Rules
from schedulers.backends.worker_loop import begin
from schedulers.compiled.entry import Kernel
from schedulers.machine.children import Child, stop
from schedulers.machine.memory import LARGE, pages_of, round_up, used_spans
from schedulers.policies.binding import ALWAYS_USED, Bound, push_roots
from schedulers.policies.compiling import fields_used
from schedulers.policies.definition import Model, PolicyError, TaskPolicy
from schedulers.policies.orders import Lowest, MostUrgent
from schedulers.policies.state import with_arrays
from schedulers.tasks.analysis import transpose
from schedulers.tasks.job import Copies, Job, TaskError, address_of

_KEPT_BYTES = 16 << 20


def _segment(array: np.ndarray) -> Segment | None:
    pages = pages_of(array)
    return pages if isinstance(pages, Segment) and pages.heap is heap_of_process() else None


def _is_plain_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and not value.dtype.hasobject


def _policy_from(given: str | type[TaskPolicy] | TaskPolicy) -> TaskPolicy:
    found = load_class(given, "the option policy") if isinstance(given, str) else given
    if isinstance(found, TaskPolicy):
        return found
    if not (isinstance(found, type) and issubclass(found, TaskPolicy)):
        raise ValueError(f"the option policy: {given} is not a subclass of TaskPolicy")
    return make_policy(found, {})[0]


def _pickled(policy: type[TaskPolicy]) -> bytes:
    """Return a class by name, or whole if a worker could not import it, as from a notebook."""
    nameless = policy.__module__ == "__main__" or "<locals>" in policy.__qualname__
    return dumps(policy) if nameless else pickle.dumps(portable(policy))


class ProcessPool(PolicyScheduler):
    name = "multiprocessing"
    compiled_functions = (transpose, push_roots)
    in_process = False

    def __init__(
        self,
        threads: int | None = None,
        *,
        priorities: str | bool = "none",
        policy: str | type[TaskPolicy] | TaskPolicy | None = None,
        **options: str,
    ) -> None:
        self._policy_details: dict[str, Any] = {}
        if policy is not None:
            self.task_policy = _policy_from(policy)
            self._policy_details = {"policy": type(self.task_policy).__name__}
            options.setdefault("placement", self.task_policy.placement)
        super().__init__(threads, **options)
        self.choose_priorities(priorities)
        if policy is None:
            self.task_policy = MostUrgent() if self.uses_priorities else Lowest()
        elif self.uses_priorities:
            raise ValueError("give the option priorities or the option policy, not both")

    def simulation_model(self) -> Model:
        name = self._policy_details.get("policy", self.name)
        return Model(self.task_policy, name, runtime="multiprocessing")

    def describe(self) -> dict[str, Any]:
        return super().describe() | self._policy_details

    def launch(self) -> None:
        self._children: list[Child] = []
        self._stop = weakref.finalize(self, stop, self._children)
        self._sent: weakref.WeakValueDictionary[int, Segment] = weakref.WeakValueDictionary()
        self._prepared: dict[Kernel, int] = {}  # in the order in which the workers got them
        self._bundle = np.empty(0, np.uint8)
        heap = heap_of_process()
        self._held, file = [heap], heap.descriptor  # so that it stays the same heap
        if not heap.in_memory:
            self.placement.give_up_placing("without memfd_create, the pool's memory is a file")
        for worker in range(self.threads):
            child = Child(
                "schedulers.backends.processes.worker:main", file, worker, descriptors=[file]
            )
            self._children.append(child)
            self.placement.pin(worker, child.process.pid)
        self._answers(self._children)

    def shut_down(self) -> None:
        self._stop()
        self._held, self._bundle = [], np.empty(0, np.uint8)

    @property
    def process_ids(self) -> list[int]:
        """The workers of a started pool."""
        return [child.process.pid for child in self._children]

    def reserve(self, size: int) -> np.ndarray:
        return heap_of_process().zeros(size)

    def reaches(self, array: np.ndarray) -> bool:
        return _segment(array) is not None

    def share(self, array: np.ndarray) -> np.ndarray:
        array = np.ascontiguousarray(array)
        if self.placement.policy == "replicate":
            return super().share(array)
        return array if _segment(array) is not None else self._copy(array)

    def _copy(self, array: np.ndarray) -> np.ndarray:
        copy = self.allocate(array.size, array.dtype)
        huge = self.placement.policy != "interleave"  # collapsing would gather the pages
        fill(copy.view(np.uint8), array.ravel().view(np.uint8), self.threads, huge)
        return copy.reshape(array.shape)

    def _sparse_copy(self, array: np.ndarray) -> np.ndarray:
        copy, source = self.reserve(array.nbytes), array.ravel().view(np.uint8)
        for start, end in used_spans(source).tolist():
            copy[start:end] = source[start:end]
        return copy.view(array.dtype).reshape(array.shape)

    def _reachable(self, arrays: Sequence[np.ndarray], state: int) -> list[np.ndarray]:
        """Return the arrays, or copies of them, in the heap.

        Small copies share one segment, which later graphs use again, since fresh shared pages are
        slow. The arrays from the index `state` on are a policy's, and may be mostly untouched.
        """
        private = [k for k, array in enumerate(arrays) if _segment(array) is None]
        small = [k for k in private if arrays[k].nbytes < LARGE]
        starts = [0, *itertools.accumulate(round_up(arrays[k].nbytes, 64) for k in small)]
        bundle, result = self._bundle, list(arrays)
        if len(bundle) <= starts[-1]:
            bundle = self.allocate(2 * starts[-1] + 1, np.uint8)
            self._bundle = bundle if starts[-1] <= _KEPT_BYTES else self._bundle
        for k, start in zip(small, starts, strict=False):
            result[k] = np.ndarray(arrays[k].shape, arrays[k].dtype, bundle, start)
            result[k][...] = arrays[k]
        for k in set(private).difference(small):
            result[k] = (self._copy if k < state else self._sparse_copy)(arrays[k])
        return result

    def _place(self, array: np.ndarray) -> HeapSpan:
        segment = pages_of(array)
        assert isinstance(segment, Segment)
        if segment.offset not in self._sent:
            self._sent[segment.offset] = segment
        skip = address_of(array) - segment.address if array.size else 0
        return [segment.offset, segment.length, skip, array.dtype.str, array.shape]

    def prepare(self, kernel: Kernel) -> None:
        if not self._prepared:
            self._ask(self._children, Rules(_pickled(type(self.task_policy)), self.sample_form()))
        if kernel not in self._prepared:
            self._ask(self._children, kernel)
            self._prepared[kernel] = len(self._prepared)

    def execute(self, job: Job) -> None:
        graph, (tuples, of_cpu) = job.graph, job.copies
        for name in job.written:
            if (array := getattr(tuples[0], name)).size and _segment(array) is None:
                raise ValueError(f"tasks cannot write to {name!r}: it is not from `allocate`")
        arrays = [*itertools.chain(*tuples), *([] if of_cpu is None else [of_cpu])]
        bound = Bound(type(self.task_policy), *self.set_up(job))
        with bound.explaining():
            signals = begin(bound)
        view = bound.view.parts([*ALWAYS_USED, *fields_used(bound.policy)])
        fields = [name for name, value in view.items() if isinstance(value, np.ndarray)]
        arrays += [graph.arguments, job.ledger.words, signals, *map(view.get, fields)]
        first = len(arrays)
        with_arrays(bound.state, arrays.append)
        if odd := [part for part in arrays[first:] if not _is_plain_array(part)]:
            raise ValueError(
                f"policy {bound.policy.__name__}: its state holds a {type(odd[0]).__name__}, and "
                "processes share only a Queue, Heap or Deque, arrays, numbers and tuples of these"
            )
        arrays = self._reachable(arrays, first)
        places, shared = map(self._place, arrays), iter(arrays)
        # The caller will ask where the pages are that the tasks used.
        job.copies = Copies([each._make(next(shared) for _ in each) for each in tuples], of_cpu)
        order = Order(
            kernel=self._prepared[job.kernel],
            tuples=[[next(places) for _ in members] for members in tuples],
            of_cpu=None if of_cpu is None else next(places),
            tasks=next(places),
            ledger=next(places),
            signals=next(places),
            view=view | {name: next(places) for name in fields},
            state=with_arrays(bound.state, lambda array: next(places)),
            workers=self.threads,
            scratch_bytes=job.scratch.shape[1],
            alive=set(self._sent),
        )
        self._ask(self._children[: bound.view.workers], order)

    def _ask(self, children: list[Child], message: Rules | Kernel | Order) -> list[Any]:
        """Send each child the message, and return the answers. Any trouble ends the pool."""
        data = pickle.dumps(message)
        try:
            for child in children:
                try:
                    child.connection.send_bytes(data)
                except OSError:
                    raise TaskError(f"a worker was lost: {child.fate()}") from None
            return self._answers(children)
        except BaseException:
            self.close()
            raise

    def _answers(self, children: list[Child]) -> list[Any]:
        pending, answers = {child.connection: child for child in children}, []
        while pending:
            for connection in wait(list(pending)):
                child = pending.pop(connection)  # type: ignore[call-overload]
                try:
                    answers.append(child.connection.recv())
                except (EOFError, OSError):
                    raise TaskError(f"a worker was lost: {child.fate()}") from None
                if isinstance(answers[-1], Failure):
                    if answers[-1].of_policy:
                        raise PolicyError(answers[-1].text)
                    raise TaskError(f"a worker failed:\n{answers[-1].text}")
        return answers
