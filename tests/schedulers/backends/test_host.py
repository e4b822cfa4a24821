"""Backends in the surroundings that job scripts and other builds of Python give them."""

import errno
import os
import sys
import weakref

import numpy as np
import pytest

from schedulers import create, unavailable
from schedulers.backends.processes import shared_heap
from schedulers.machine.children import Child
from schedulers.machine.memory import LARGE, used_spans
from schedulers.machine.topology import usable_cpus
from schedulers.placement import PolicyDeniedWarning

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these are calls of Linux")
needs_openmp = pytest.mark.skipif(
    bool(unavailable("numba_prange")) or usable_cpus() < 2, reason="needs OpenMP and two CPUs"
)


@needs_openmp
def test_openmp_variables_bind_no_thread_and_cut_no_team_short(script):
    one = str(min(os.sched_getaffinity(0)))
    text = """
        import os, schedulers
        from schedulers.checks.synthetic import run_spin, spin_graph
        allowed = os.sched_getaffinity(0)
        assert schedulers.unavailable("numba_prange") is None
        assert os.sched_getaffinity(0) == allowed, "asking bound the main thread"
        with schedulers.create("numba_prange", 2) as scheduler:
            run_spin(scheduler, spin_graph(8))
        for thread in os.listdir("/proc/self/task"):
            assert os.sched_getaffinity(int(thread)) == allowed, "a worker is bound"
        print(os.environ["OMP_PROC_BIND"])
        schedulers.create("numba_prange", 3).start()
    """
    binding = {"OMP_PROC_BIND": "true", "OMP_PLACES": "cores", "GOMP_CPU_AFFINITY": one}
    output, errors = script(text, **binding, OMP_THREAD_LIMIT="2").communicate(timeout=200)
    assert output == "true\n", errors
    assert "2 of its 3 threads; unset OMP_THREAD_LIMIT=2" in errors


def test_a_child_inherits_no_binding(monkeypatch):
    monkeypatch.setenv("OMP_PROC_BIND", "true")
    started = []
    monkeypatch.setattr("subprocess.Popen", lambda *_, env, **__: started.append(env))
    Child("os:getpid").connection.close()
    assert "OMP_PROC_BIND" not in started[0] and started[0]["PATH"] == os.environ["PATH"]


def test_other_layers_do_not_need_libgomp(monkeypatch):
    monkeypatch.delenv("NUMBA_THREADING_LAYER", raising=False)
    monkeypatch.setitem(sys.modules, "numba.np.ufunc.omppool", None)
    assert "libgomp" in unavailable("numba_prange")
    assert unavailable("numba_prange", layer="workqueue") is None


def test_the_heap_is_in_memory_without_pythons_memfd_create(monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    heap = shared_heap.SharedHeap()
    assert os.readlink(f"/proc/self/fd/{heap.descriptor}").startswith("/memfd:")
    assert not os.get_inheritable(heap.descriptor)


def test_a_heap_on_disk_denies_placement_and_is_not_asked_for_holes(monkeypatch):
    def refuse(name):
        raise OSError(errno.ENOSYS, "not on this system")

    monkeypatch.setattr(shared_heap, "memory_file", refuse)
    monkeypatch.setattr(shared_heap, "_heaps", weakref.WeakValueDictionary())
    pool = create("multiprocessing", 1, placement="interleave")
    with pytest.warns(PolicyDeniedWarning), pool:
        array = pool.allocate(LARGE, np.uint8)
    assert "without memfd_create" in pool.describe()["denied"]
    assert used_spans(array).tolist() == [[0, LARGE]]
