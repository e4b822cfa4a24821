"""OpenMP tasks with `depend` clauses, on any runtime that has the GNU entry points.

The calls are those that GCC emits for

    #pragma omp parallel
    #pragma omp single
    for (task = 0; task < count; task++)
        #pragma omp task depend(out: token[task]) depend(in: token[before], ...) priority(...)
        run(context, task, omp_get_thread_num());

so the runtime alone decides what runs when. The paper ran the same calls on libgomp and on XKAAPI.
"""

import contextlib
import os
import threading
import warnings
from typing import Any

import numba
import numpy as np
from numba import int8, int32, int64, void

from schedulers import Job, Policy, Scheduler, ffi
from schedulers.backends.runtimes import libraries
from schedulers.backends.runtimes.openmp_runtimes import (
    RUNTIMES,
    VARIABLES,
    identity,
    is_llvm,
    is_ours,
    load_runtime,
    runtime_named,
)
from schedulers.backends.runtimes.openmp_team import Team
from schedulers.policies.definition import Model
from schedulers.policies.models import LlvmStealing
from schedulers.policies.orders import Oldest

_LIMITS = ("OMP_MAX_ACTIVE_LEVELS", "KMP_ALL_THREADS", "KMP_DEVICE_THREAD_LIMIT", "KMP_LIBRARY")
_DEPEND, _PRIORITY = 8, 16  # flags of GOMP_task

# What the thread that creates the tasks is given. All but `count` and `flags` are addresses.
_PLAN = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("count", "start", "dependencies", "priorities", "flags", "cancelled"),
            *("tokens", "depend", "data", "body", "single_start", "create_task", "barrier"),
        )
    ]
)
# What each task is given. The runtime copies these words as it creates the task.
_FUNCTION, _CONTEXT, _THREAD_NUMBER, _TASK, _DATA_WORDS = range(5)

_run = ffi.caller(int64(int64, int64, int64))
_thread_number = ffi.caller(int32())
_single_start = ffi.caller(int8())
_barrier = ffi.caller(void())
# Function, data, copy function, size, alignment, if clause, flags, depend, priority, detach.
_create_task = ffi.caller(void(int64, int64, int64, int64, int64, int8, int32, int64, int32, int64))


@ffi.callback(void(numba.types.CPointer(int64)))
def _body(data: Any) -> None:
    _run(data[_FUNCTION], (data[_CONTEXT], data[_TASK], _thread_number(data[_THREAD_NUMBER], ())))


@ffi.callback(void(numba.types.voidptr))
def _region(pointer: Any) -> None:
    """Run by every thread of the team: one creates the tasks, which all run at the barrier."""
    plan = numba.carray(pointer, 1, _PLAN)[0]
    if _single_start(plan.single_start, ()):
        start, dependencies = ffi.words_at(plan.start), ffi.words_at(plan.dependencies)
        depend, data = ffi.words_at(plan.depend), ffi.words_at(plan.data)
        for task in range(plan.count):
            if ffi.words_at(plan.cancelled)[0]:
                break
            # The list of addresses is [how many, how many of them are `out`, out, in, in, ...].
            inputs = start[task + 1] - start[task]
            depend[0], depend[1], depend[2] = 1 + inputs, 1, plan.tokens + 8 * task
            for index in range(inputs):
                depend[3 + index] = plan.tokens + 8 * dependencies[start[task] + index]
            data[_TASK], priority = task, ffi.words_at(plan.priorities)[task]
            _create_task(
                plan.create_task,
                (
                    plan.body,
                    plan.data,
                    0,
                    8 * _DATA_WORDS,
                    8,
                    1,
                    plan.flags,
                    plan.depend,
                    priority,
                    0,
                ),
            )
    _barrier(plan.barrier, ())


class OpenMP(Scheduler):
    name = "openmp"
    probes_apart = True  # `unavailable` loads no runtime into this process
    runtimes = tuple({"runtime": name} for name in RUNTIMES)

    def __init__(
        self,
        threads: int | None = None,
        *,
        runtime: str | os.PathLike[str] = "gnu",
        priorities: str | bool = "none",
        **options: str,
    ) -> None:
        super().__init__(threads, **options)
        self._wanted = runtime_named(runtime)
        self.runtime = os.path.basename(runtime)
        self.choose_priorities(priorities)
        self._observed: dict[str, str] = {}
        self._teams: dict[bool, Team] = {}  # by whether the caller is one of the team

    @classmethod
    def unavailable(cls, runtime: str = "gnu") -> str | None:
        try:
            wanted = runtime_named(runtime)
        except ValueError:
            return None  # a wrong option, which the constructor reports
        return libraries.missing(wanted)

    def runtime_variables(self) -> dict[str, str | None]:
        return dict(VARIABLES)

    def simulation_policy(self) -> Policy:
        if self.runtime == "gnu" or self.runtime.startswith("libgomp"):
            return Policy("oldest", self.uses_priorities)
        return Policy("stealing")  # central all the same, since one thread creates every task

    def simulation_model(self) -> Model:
        if self.simulation_policy().order == "oldest":
            policy = Oldest(self.uses_priorities)
            return Model(policy, "libgomp", "openmp-gnu", True, "worker", pending_limit=64)
        intel = self.runtime == "intel" or self.runtime.startswith("libiomp")
        runtime = "openmp-intel" if intel else "openmp-llvm"
        return Model(LlvmStealing(), "libomp", runtime, False, "worker", queue_limit=256)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"runtime": self.runtime} | self._observed

    def launch(self) -> None:
        self._library = load_runtime(self._wanted)
        self._functions = {
            "thread_number": ffi.address_of(self._library.omp_get_thread_num),
            "single_start": ffi.address_of(self._library.GOMP_single_start),
            "create_task": ffi.address_of(self._library.GOMP_task),
            "barrier": ffi.address_of(self._library.GOMP_barrier),
        }
        self._team()
        self._observed = dict(identity(self._wanted))
        self._top_priority = self._check_priorities() if self.uses_priorities else 0

    def _team(self) -> Team:
        """Return the team that serves the calling thread, forming it at first.

        The caller is one of the team if it is the main thread, no thread is to be pinned, and the
        runtime has no threads from other code or from before a fork.
        """
        joins = threading.current_thread() is threading.main_thread()
        joins &= self.placement.pinning == "none" and is_ours(self._library)
        if joins not in self._teams:
            team = Team(self._library, self.threads, own_primary=not joins)
            if len(team.threads) != self.threads:
                causes = [f"{name}={os.environ[name]}" for name in _LIMITS if name in os.environ]
                if 0 < (limit := team.ask("omp_get_thread_limit")) < self.threads:
                    causes = [f"OMP_THREAD_LIMIT was {limit} when it was loaded"]
                team.close()
                raise ValueError(
                    f"{self._wanted.title} gave {len(team.threads)} of the {self.threads} threads "
                    f"that were asked for: {' and '.join(causes) or 'it could not start more'}"
                )
            self._teams[joins] = team
            for worker, thread in team.threads.items():
                self.pin_thread(worker, thread)
        return self._teams[joins]

    def _check_priorities(self) -> int:
        """Return the highest priority that the runtime takes."""
        if is_llvm(self._library):
            self._observed["priorities"] = "ignored"
            message = f"{self._observed['library']} ignores the priorities of GOMP_task"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            return 0
        if top := self._team().ask("omp_get_max_task_priority"):
            return top
        raise ValueError(
            f"{self._wanted.title} takes no priorities in this process; "
            f"set OMP_MAX_TASK_PRIORITY={2**31 - 1} before anything loads it"
        )

    def shut_down(self) -> None:
        while self._teams:
            team = self._teams.popitem()[1]
            for thread in team.threads.values() if self.placement.pinning != "none" else ():
                self.pin_thread(None, thread)  # LLVM's runtime keeps them, asleep, for later teams
            team.close()
        # LLVM's runtime leaves this file behind unless the process runs its exit handlers.
        with contextlib.suppress(OSError):
            os.unlink(f"/dev/shm/__KMP_REGISTERED_LIB_{os.getpid()}_{os.getuid()}")

    def prepare(self, kernel: Any) -> None:
        _body.load()
        _region.load()
        self._team()

    def _priorities(self, job: Job) -> np.ndarray:
        if not self._top_priority:
            return np.zeros(len(job.graph), np.int64)
        ranks = job.graph.priorities
        return ranks // (int(ranks.max()) // (self._top_priority + 1) + 1)

    def execute(self, job: Job) -> None:
        graph, native = job.graph, job.native
        thread_number = self._functions["thread_number"]
        arrays = {
            "start": graph.dependency_start,
            "dependencies": graph.dependencies,
            "priorities": self._priorities(job),
            "tokens": np.empty(len(graph), np.int64),  # only their addresses matter
            "depend": np.empty(3 + len(graph.dependencies), np.int64),
            "data": np.array([native.function, native.context, thread_number, 0], np.int64),
        }
        words = {name: array.ctypes.data for name, array in arrays.items()} | {
            "count": len(graph),
            "flags": _DEPEND | (_PRIORITY if self._top_priority else 0),
            "cancelled": native.cancelled,
            "body": _body.address,
            **self._functions,
        }
        plan = np.array([words[name] for name in _PLAN.names or ()], np.int64)
        team = self._team()
        try:
            team.parallel(_region.address, plan.ctypes.data, (job, arrays, plan))
        except BaseException:
            job.cancel()
            team.wait()
            raise
