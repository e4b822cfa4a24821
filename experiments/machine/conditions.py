"""What would spoil a measurement. Each warning starts with its topic and a colon."""

import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from schedulers.environment import BINDING_VARIABLES, openmp_variables
from schedulers.machine.memory import mapped_zeros
from schedulers.machine.numa import INTERLEAVE, bind
from schedulers.machine.sysfs import ROOT, read, read_number
from schedulers.machine.topology import node_memory, online_cpus, read_topology

_IDLE = ("idle", "iowait", "guest", "guest_nice")  # a guest's time is also counted as user time
_LOAD_SECONDS = 0.1  # ten ticks of the clock by which Linux counts


def _busy_seconds() -> float:
    times = psutil.cpu_times()._asdict()
    return float(sum(times[name] for name in times if name not in _IDLE)) - time.process_time()


def other_load(seconds: float = _LOAD_SECONDS) -> float:
    """Wait, and return how many CPUs other processes or the hypervisor kept busy meanwhile.

    CPUs outside our own count too, since they share caches and memory with ours.
    """
    before, began = _busy_seconds(), time.monotonic()
    time.sleep(seconds)
    return round(max(0.0, _busy_seconds() - before) / (time.monotonic() - began), 2)


def is_disturbing(load: float) -> bool:
    """Return whether a load is more than the system's own daemons make."""
    return load > max(0.3, 0.01 * (psutil.cpu_count() or 1))


def settings_warnings(root: Path = ROOT) -> Iterator[str]:
    """Yield the warnings that a machine's files give."""
    topology = read_topology(root)
    count, folder = len(topology.cpus), root / "sys/devices/system/cpu"
    governors = {read(folder / f"cpu{c.number}/cpufreq/scaling_governor") for c in topology.cpus}
    if others := sorted(governors - {"", "performance"}):
        yield (
            f"Frequency governor: it is {' and '.join(others)}, so the clock speed follows the "
            "load. Ask for `performance` (under SLURM, srun --cpu-freq=Performance)."
        )
    if read_number(root / "proc/sys/kernel/numa_balancing") and len(node_memory(root)) > 1:
        yield (
            "Automatic NUMA balancing: it is on, so the kernel moves pages during a run, and "
            "first-touch does not mean what it says. Ask for `sysctl kernel.numa_balancing=0`."
        )
    if topology.quota < count:
        yield (
            f"CPU quota: the control group allows the time of {topology.quota:g} CPUs on {count}, "
            "and stops every thread when that is spent. Ask for whole CPUs instead."
        )
    if count < (online := len(online_cpus(root))):
        yield (
            f"Part of the machine: this process may use {count} of its {online} CPUs, and jobs on "
            "the rest share its caches and memory. Ask for the whole node, and bind no task."
        )
    if any(cpu.slowness for cpu in topology.cpus):
        yield (
            "Unequal cores: some are slower, so an unpinned run, the serial one included, depends "
            "on where it lands. Keep to one kind with taskset, or pin: fast cores come first."
        )


def _openmp_warning() -> Iterator[str]:
    variables = openmp_variables()
    variables.pop("KMP_DUPLICATE_LIB_OK", None)  # which threadpoolctl sets, and is harmless
    # A value may be a path, which a results directory must not hold.
    shown = {name: name if "/" in text else f"{name}={text}" for name, text in variables.items()}
    ignored = [shown[name] for name in variables if name in BINDING_VARIABLES]
    heeded = [shown[name] for name in variables if name not in BINDING_VARIABLES]
    sentences = []
    if ignored:
        sentences.append(f"{', '.join(ignored)} will be ignored; use --pinning to bind workers.")
    if heeded:
        sentences.append(
            f"{', '.join(heeded)} can act on OpenMP's schedulers and not on their rivals."
        )
    if "OMP_THREAD_LIMIT" in variables:
        sentences.append("They refuse to run on more threads than OMP_THREAD_LIMIT.")
    if sentences:
        yield " ".join(["OpenMP variables:", *sentences])


def process_warnings(load: float) -> Iterator[str]:
    """Yield the warnings about this process and this moment, given the `other_load`."""
    yield from _openmp_warning()
    if is_disturbing(load):
        yield f"Other load: {load:.1f} CPUs were busy with other work, so times will be noisy."
    try:
        bind(mapped_zeros(1), INTERLEAVE, read_topology().memory_nodes)
    except OSError as error:
        yield (
            f"Memory placement: it is denied ({error.strerror}), so interleave and replicate "
            "will place nothing. A container may need the capability SYS_NICE."
        )
