"""The one StarPU of a process: starting it, handing it a graph, and stopping it.

No header is read. The helpers that StarPU exports for Fortran allocate its structures and give its
constants, so the same code serves versions 1.3 and 1.4.
"""

import contextlib
import ctypes
import functools
import os
import threading
import weakref
from ctypes import c_char_p, c_int, c_ssize_t, c_uint, c_void_p
from typing import Any, ClassVar

import numba
import numpy as np
from llvmlite import binding
from numba import float64, int32, int64, void

from schedulers import ffi
from schedulers.backends.runtimes import libraries

_PROTOTYPES: dict[str, tuple[Any, ...]] = {  # the result, then the parameters
    "fstarpu_get_constant": (c_ssize_t, c_char_p),
    "fstarpu_codelet_allocate": (c_void_p,),
    "fstarpu_codelet_add_cpu_func": (None, c_void_p, c_void_p),
    "fstarpu_codelet_set_model": (None, c_void_p, c_void_p),
    "fstarpu_codelet_free": (None, c_void_p),
    "fstarpu_perfmodel_allocate": (c_void_p,),
    "fstarpu_perfmodel_free": (None, c_void_p),
    "starpu_init": (c_int, c_void_p),
    "starpu_execute_on_specific_workers": (None, c_void_p, c_void_p, c_uint, c_void_p, c_char_p),
}


def _unsupported(found: libraries.Found) -> str | None:
    if (1, 3, 8) <= found.version < (1, 5):  # earlier ones cannot allocate a model of costs for us
        return None
    version = ".".join(map(str, found.version)) if any(found.version) else "of unknown version"
    return f"this is StarPU {version}, and gbla works with 1.3.8 and later 1.3, and with 1.4"


# Nearly every release has a new number after ".so". The unsupported series are sought too, so that
# they can be refused by name.
LIBRARY = libraries.Wanted(
    "StarPU",
    tuple(
        f"libstarpu-{series}.so{suffix}"
        for series in ("1.4", "1.3", "1.5", "1.2", "1.1")
        for suffix in ("", *(f".{number}" for number in range(20, -1, -1)))
    ),
    tuple(_PROTOTYPES),
    "install the package libstarpu-1.3-9 on Debian 12, or libstarpu-1.4-6 on Debian 13",
    version_function="starpu_get_version",
    objection=_unsupported,
)

# The functions that compiled code calls, and the constants that it passes to `starpu_task_set`.
_CALLED = (
    *("task_create", "task_set", "task_declare_deps_array", "task_submit"),
    *("task_wait_for_all", "resume", "pause"),
)
_CONSTANTS = ("CL_ARGS_NFREE", "PRIORITY", "NAME")
_PLAN = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("count", "start", "dependencies", "records", "handles", "before", "codelet"),
            *_CALLED,
            *_CONSTANTS,
        )
    ]
)
# A task's record. It is the task's argument, and also its name, by which the cost function finds it
# without knowing the layout of a task. As text it is empty, since its first word is zero.
_, FUNCTION, CONTEXT, WORKER_ID, TASK, PRIORITY, NANOSECONDS, RECORD_WORDS = range(8)

_run = ffi.caller(int64(int64, int64, int64))
_void_call, _int_call, _pointer_call = (ffi.caller(result()) for result in (void, int32, int64))
_submit = ffi.caller(int32(int64))
_declare = ffi.caller(void(int64, int32, int64))
# Task, codelet; then the argument and its size, the priority and the name, each after its constant.
_set = ffi.caller(int32(int64, int64, int32, int64, int64, int32, int32, int32, int64, int32), 2)
_NAME_SYMBOL = "schedulers_starpu_task_get_name"  # cached code can hold a name, not an address
_task_name = numba.types.ExternalFunction(_NAME_SYMBOL, int64(int64))


@ffi.callback(void(int64, numba.types.CPointer(int64)))
def _body(buffers: int, record: Any) -> None:
    _run(record[FUNCTION], (record[CONTEXT], record[TASK], _int_call(record[WORKER_ID], ())))


@ffi.callback(float64(int64, numba.uint32))
def _microseconds(task: int, implementation: int) -> float:
    return ffi.words_at(_task_name(task))[NANOSECONDS] / 1000


@ffi.callback(int32(numba.types.voidptr))
def _run_graph(pointer: Any) -> int:
    """Submit the tasks to a paused StarPU, and let it run them. Return 0 or an error.

    The last task must follow all the others, and pause StarPU again.
    """
    plan = numba.carray(pointer, 1, _PLAN)[0]
    start, dependencies = ffi.words_at(plan.start), ffi.words_at(plan.dependencies)
    handles, before = ffi.words_at(plan.handles), ffi.words_at(plan.before)
    # All dependencies are declared before any task is submitted: a finished task frees itself, and
    # a worker may take a moment to notice the pause.
    for task in range(plan.count):
        handles[task] = handle = _pointer_call(plan.task_create, ())
        record, inputs = plan.records + 8 * RECORD_WORDS * task, start[task + 1] - start[task]
        argument = plan.CL_ARGS_NFREE, record, 8 * RECORD_WORDS
        priority = plan.PRIORITY, ffi.words_at(record)[PRIORITY]
        _set(plan.task_set, (handle, plan.codelet, *argument, *priority, plan.NAME, record, 0))
        for index in range(inputs):
            before[index] = handles[dependencies[start[task] + index]]
        _declare(plan.task_declare_deps_array, (handle, inputs, plan.before))
    status = 0
    for task in range(plan.count):
        status = status or _submit(plan.task_submit, (handles[task],))
    _void_call(plan.resume, ())
    waited = _int_call(plan.task_wait_for_all, ())
    if status:
        _void_call(plan.pause, ())
    return status or waited


def load_callbacks(with_costs: bool) -> None:
    """Compile or load what running a graph needs."""
    for function in (_body, _run_graph, *[_microseconds] * with_costs):
        function.load()


@functools.cache
def load_starpu() -> ctypes.CDLL:
    library = libraries.load(LIBRARY)
    for name, (result, *parameters) in _PROTOTYPES.items():
        getattr(library, name).restype, getattr(library, name).argtypes = result, parameters
    binding.add_symbol(_NAME_SYMBOL, ffi.address_of(library.starpu_task_get_name))
    return library


def _constant(name: str) -> int:
    return int(load_starpu().fstarpu_get_constant(f"FSTARPU_{name}".encode()))


def _seek_models_quietly(library: ctypes.CDLL) -> None:
    """Let StarPU 1.4 list its folders of performance models, none of which we use.

    It does so once for each start, and warns of an installed folder that Debian leaves out, even
    with STARPU_SILENT. Starting is not silenced itself, since StarPU may say there why it aborts.
    """
    if not hasattr(library, "starpu_perfmodel_get_model_path_default_location"):  # before 1.4
        return
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:  # there may be no stderr
        stack.callback(os.close, usual := os.dup(2))
        stack.callback(os.dup2, usual, 2)
        os.dup2(stack.enter_context(open(os.devnull, "w")).fileno(), 2)
        path = ctypes.create_string_buffer(4096)
        library.starpu_perfmodel_get_model_path(b"none", path, ctypes.c_size_t(len(path)))


class Instance:
    """A started StarPU, which is paused unless it is running a graph."""

    turn: ClassVar[Any] = threading.RLock()  # held to start, use or stop one
    current: ClassVar["Instance | None"] = None

    def __init__(self, owner: object) -> None:
        """Stop the one before, and start StarPU as the environment says, for `owner`'s life."""
        self.library, self.process = load_starpu(), os.getpid()
        if before := Instance.current:
            if before.process != self.process:
                raise RuntimeError("StarPU does not survive fork; start this process by spawning")
            before._shut_down()  # even if another thread is waiting to do so
            before.stop.detach()
        if self.library.starpu_is_initialized():
            raise ValueError("other code in this process has started StarPU; use a new process")
        _seek_models_quietly(self.library)
        if status := self.library.starpu_init(None):
            raise RuntimeError(f"StarPU did not start: {os.strerror(-status)}")
        self.library.starpu_pause()
        self.codelet = self.library.fstarpu_codelet_allocate()
        self.model = self.library.fstarpu_perfmodel_allocate()
        self.words: dict[str, int] = {}  # the part of a plan that is the same for all graphs
        self.stop: weakref.finalize[[], object] = weakref.finalize(owner, self._shut_down)
        Instance.current = self

    def worker_threads(self) -> dict[int, int]:
        """Return the native id of each worker's thread."""
        library, threads = self.library, {}

        @ctypes.CFUNCTYPE(None, c_void_p)
        def enrol(unused: None) -> None:
            threads[library.starpu_worker_get_id()] = threading.get_native_id()

        count = library.starpu_cpu_worker_get_count()
        workers, function = (c_uint * count)(*range(count)), ffi.address_of(enrol)
        library.starpu_resume()
        try:
            library.starpu_execute_on_specific_workers(function, None, count, workers, b"enrol")
        finally:
            library.starpu_pause()
        return threads

    def _define_codelet(self, with_costs: bool) -> None:
        self.library.fstarpu_codelet_add_cpu_func(self.codelet, _body.address)
        if with_costs:
            # The one layout that we rely on: a model begins with its type and its cost function.
            c_int.from_address(self.model).value = _constant("HISTORY_BASED") - 1  # STARPU_COMMON
            c_void_p.from_address(self.model + 8).value = _microseconds.address
            self.library.fstarpu_codelet_set_model(self.codelet, self.model)
        self.words = {
            **{name: ffi.address_of(getattr(self.library, f"starpu_{name}")) for name in _CALLED},
            **{name: _constant(name) for name in _CONSTANTS},
            "codelet": self.codelet,
        }

    def run(self, words: dict[str, int], with_costs: bool) -> int | None:
        """Run the graph that these words of a plan describe; return None if it is too late."""
        with self.turn:
            if Instance.current is not self:
                return None
            if not self.words:
                self._define_codelet(with_costs)
            plan = np.array([(self.words | words)[name] for name in _PLAN.names or ()], np.int64)
            return int(_run_graph(plan.ctypes.data))

    def _shut_down(self) -> None:
        if self.process != os.getpid():
            return
        with self.turn:
            if Instance.current is self:
                Instance.current = None
                self.library.starpu_resume()  # shutting down while paused aborts
                self.library.starpu_shutdown()
                self.library.fstarpu_codelet_free(self.codelet)
                self.library.fstarpu_perfmodel_free(self.model)
