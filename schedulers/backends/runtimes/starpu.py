"""StarPU's tasks, with explicit dependencies, under one of its scheduling policies.

The arrays stay outside StarPU's data management, since all workers share memory. The workers are
paused between graphs, where they would otherwise spin, and while the caller submits a graph, so
that no more than `threads` threads are ever busy.

A process has only one StarPU, so schedulers take turns, and StarPU starts afresh whenever the turn
passes to another.
"""

import ctypes
import os
import tempfile
import warnings
from ctypes import c_int
from typing import Any

import numpy as np

from schedulers import Job, Policy, Scheduler, TaskError, check_choice, ffi
from schedulers.backends.runtimes import libraries
from schedulers.backends.runtimes.openmp_runtimes import VARIABLES
from schedulers.backends.runtimes.starpu_instance import (
    CONTEXT,
    FUNCTION,
    LIBRARY,
    NANOSECONDS,
    PRIORITY,
    RECORD_WORDS,
    TASK,
    WORKER_ID,
    Instance,
    load_callbacks,
    load_starpu,
)
from schedulers.policies.definition import Model
from schedulers.policies.models import EarliestFinish, StarPUStealing, expected_seconds
from schedulers.policies.orders import Oldest

# The model of each policy, and whether it follows priorities if it is given any.
POLICIES = {
    "lws": Policy("stealing", priorities=True, central=False),
    "ws": Policy("stealing", priorities=True, central=False),
    "eager": Policy("oldest"),
    "prio": Policy("oldest", priorities=True),
    "dmda": Policy("earliest-finish"),
    "dmdas": Policy("earliest-finish", priorities=True),
}
_MADE_FOR_PRIORITIES = ("prio", "dmdas")


class StarPU(Scheduler):
    name = "starpu"
    probes_apart = True  # `unavailable` loads no runtime into this process

    def __init__(
        self,
        threads: int | None = None,
        *,
        policy: str = "lws",
        priorities: str | bool | None = None,
        **options: str,
    ) -> None:
        super().__init__(threads, **options)
        self.policy = check_choice("policy", policy, tuple(POLICIES))
        self.choose_priorities(policy in _MADE_FOR_PRIORITIES if priorities is None else priorities)
        self._runtime: Instance | None = None
        self._uses_costs = POLICIES[policy].order == "earliest-finish"
        self._observed: dict[str, str] = {}

    @classmethod
    def unavailable(cls) -> str | None:
        return libraries.missing(LIBRARY)

    def runtime_variables(self) -> dict[str, str | None]:
        return {
            **VARIABLES,  # StarPU may be the first to load libgomp
            "STARPU_SCHED": self.policy,
            "STARPU_NCPU": str(self.threads),
            **{f"STARPU_N{device}": "0" for device in ("CUDA", "OPENCL", "HIP", "MPI_MS")},
            "STARPU_CATCH_SIGNALS": "0",
            "STARPU_SILENT": "1",
            "STARPU_PERF_MODEL_DIR": None,  # a temporary folder, made as StarPU starts
            # Only the option `pinning` binds threads.
            "STARPU_WORKERS_NOBIND": "1",
            "STARPU_MAIN_THREAD_BIND": None,
            # With a limit, submitting would wait for the paused workers.
            "STARPU_LIMIT_MAX_SUBMITTED_TASKS": None,
            "STARPU_LIMIT_MIN_SUBMITTED_TASKS": None,
        }

    def simulation_policy(self) -> Policy:
        model = POLICIES[self.policy]
        return Policy(model.order, model.priorities and self.uses_priorities, model.central)

    def simulation_model(self) -> Model:
        named = self.simulation_policy()
        policy = {
            "stealing": StarPUStealing(named.priorities, near_first=self.policy == "lws"),
            "oldest": Oldest(named.priorities),
            "earliest-finish": EarliestFinish(named.priorities),
        }[named.order]
        return Model(policy, f"starpu {self.policy}", "starpu", named.central, "before")

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"policy": self.policy} | self._observed

    def launch(self) -> None:
        library, version = self._take_turn().library, [c_int() for _ in range(3)]
        library.starpu_get_version(*map(ctypes.byref, version))
        self._observed = {
            "library": libraries.path_of(library.starpu_init).name,
            "library_version": "StarPU " + ".".join(str(part.value) for part in version),
        }
        if self.uses_priorities and not POLICIES[self.policy].priorities:
            self._observed["priorities"] = "ignored"
            message = f"StarPU's policy {self.policy} ignores priorities"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _take_turn(self) -> Instance:
        """Return StarPU as this scheduler wants it, starting it afresh if another had it."""
        if self._runtime is None or self._runtime is not Instance.current:
            with self.runtime_environment(), Instance.turn:
                self._runtime = self._start_runtime()
        return self._runtime

    def _start_runtime(self) -> Instance:
        # StarPU writes a model of the machine's buses as it starts, and aborts if it cannot.
        with tempfile.TemporaryDirectory(prefix="starpu-") as folder:
            os.environ["STARPU_PERF_MODEL_DIR"] = folder  # until `runtime_environment` ends
            runtime = Instance(self)
        try:
            threads = runtime.worker_threads()
            if len(threads) != self.threads:
                cause = "it was built for no more; ask for fewer, or build it with --enable-maxcpus"
                if reserved := os.environ.get("STARPU_RESERVE_NCPU"):
                    cause = f"STARPU_RESERVE_NCPU is {reserved}"
                raise ValueError(
                    f"StarPU gave {len(threads)} of the {self.threads} workers "
                    f"that were asked for: {cause}"
                )
            for worker, thread in threads.items():
                self.pin_thread(worker, thread)
        except BaseException:
            runtime.stop()
            raise
        return runtime

    def shut_down(self) -> None:
        if self._runtime is not None:
            self._runtime.stop()

    def prepare(self, kernel: Any) -> None:
        load_callbacks(self._uses_costs)
        self._take_turn()

    def _records(self, job: Job) -> np.ndarray:
        """Return the record of each task, and then that of the task that pauses StarPU."""
        graph, native, library = job.graph, job.native, load_starpu()
        records = np.zeros((len(graph) + 1, RECORD_WORDS), np.int64)
        records[:, FUNCTION], records[:, CONTEXT] = native.function, native.context
        records[-1, FUNCTION] = ffi.address_of(library.starpu_pause)  # which takes no arguments
        records[:, WORKER_ID] = ffi.address_of(library.starpu_worker_get_id)
        records[:, TASK] = np.arange(len(records))
        records[:, NANOSECONDS] = 1  # StarPU takes a length of zero for one that is not known
        if self.simulation_policy().priorities:
            records[:-1, PRIORITY] = graph.priorities
        if self._uses_costs:
            records[:-1, NANOSECONDS] = 1 + 1e9 * expected_seconds(graph.cost)
        return records

    def execute(self, job: Job) -> None:
        # A last task pauses the workers. The caller could not do so in time: to wake up it needs a
        # core, and may wait milliseconds for one while the idle workers spin on them all.
        graph, count = job.graph, len(job.graph)
        sinks = np.flatnonzero(np.bincount(graph.dependencies, minlength=count) == 0)
        dependencies = np.concatenate([graph.dependencies, sinks])
        arrays = {
            "start": np.append(graph.dependency_start, len(dependencies)),
            "dependencies": dependencies,
            "records": self._records(job),
            "handles": np.empty(count + 1, np.int64),
            "before": np.empty(len(dependencies), np.int64),
        }
        words = {name: array.ctypes.data for name, array in arrays.items()} | {"count": count + 1}
        status = None
        while status is None:  # again only if another thread's scheduler came in between
            status = self._take_turn().run(words, self._uses_costs)
        if status:
            raise TaskError(f"StarPU refused graph {graph.name!r}: {os.strerror(-status)}")
