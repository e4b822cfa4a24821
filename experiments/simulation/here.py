"""The profile of this machine: its shape, its bandwidths and the costs of its runtimes."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from experiments.machine import conditions
from experiments.machine.hardware import describe_processor, last_cache_bytes
from experiments.machine.survey import recent_measurements
from experiments.measure.process import Process, RunError
from experiments.measure.progress import meter
from experiments.store.directory import warn
from schedulers import registry
from schedulers.machine.topology import read_topology
from schedulers.policies.models import Levels
from schedulers.simulation.fitting import Observation, fit
from schedulers.simulation.profile import LOCAL_DISTANCE, Costs, Machine
from schedulers.simulation.replay import Replay, own_key
from schedulers.tasks.trace import Trace

NAME = "this machine"
_GIGA = 1e9
_TIMEOUT = 900.0
_UNKNOWN_CACHE = 32 << 20
_CONTENDERS = 4  # the workers from which the cost of contention can be told from the others
_SLEEPERS = ("dask",)  # runtimes whose idle workers poll nothing
# What a profile holds: under each runtime's name, and the others under their own.
_RUNTIMES: tuple[tuple[str, dict[str, str]], ...] = (
    *((name, {}) for name in ("threads", "work_stealing", "multiprocessing", "numba_prange")),
    *(("openmp", {"runtime": name}) for name in ("gnu", "llvm", "intel")),
    *(("dask", {}), ("starpu", {}), ("locality", {})),
    *(("starpu", {"policy": name}) for name in ("eager", "prio", "dmda", "dmdas")),
)


def hardware(measured: Mapping[str, Any] | None = None, name: str = NAME) -> Machine:
    """Return the profile of the CPUs that this process may use, without any runtime's costs.

    Nodes that differ are described by their average.
    """
    topology = read_topology()
    measured = measured or recent_measurements(conditions.other_load())
    nodes, between = topology.nodes, measured["bandwidth_between_nodes"]
    far = [[topology.node_distances.get((a, b), 2 * LOCAL_DISTANCE) for b in nodes] for a in nodes]
    local, remote = [], []
    for reader, distances in zip(nodes, far, strict=True):
        rates = between.get(str(reader), {})
        local += [rates[home]] if (home := str(topology.home.get(reader))) in rates else []
        others = [(d, n) for d, n in zip(distances, nodes, strict=True) if str(n) != home]
        remote += [rates[str(n)] for d, n in others if d == min(others)[0] and str(n) in rates]
    cores = -(-topology.usable_cores // len(nodes))
    core, node = measured["bandwidth_one_core"], np.mean(local or measured["bandwidth_all_cores"])

    def giga(rate: Any) -> float:
        return float(f"{rate / _GIGA:.3g}")

    return Machine(
        name=name,
        nodes=len(nodes),
        cores_per_node=cores,
        caches_per_node=min(cores, -(-len({cpu.cache for cpu in topology.cpus}) // len(nodes))),
        cache_size=last_cache_bytes(topology.cpus[0]) or _UNKNOWN_CACHE,
        core_bandwidth=giga(core),
        cache_bandwidth=giga(measured["bandwidth_cache"]),
        node_bandwidth=giga(max(core, node)),
        remote_bandwidth=giga(np.mean(remote or node)),
        distance=np.maximum(far, LOCAL_DISTANCE).tolist(),
        about=f"{describe_processor()['processor']}, measured at {measured['taken']}",
    )


def _observations(
    machine: Machine, scheduler: str, workers: int, options: dict[str, Any]
) -> list[Observation]:
    with Process(registry.variables_for(scheduler, workers, options)) as process:
        probes = "experiments.simulation.probes:Probes"
        process.call(probes, scheduler, workers, options, timeout=_TIMEOUT)
        runs = process.call("traces", timeout=_TIMEOUT)
    return [
        Observation(
            *(Replay(Trace([run]), machine.with_room_for(workers), memory=False), workers),
            *((run.ended - run.began) / 1e9, (int(run.start.min()) - run.began) / 1e9),
        )
        for run in runs
    ]


def measure_costs(machine: Machine, scheduler: str, options: Mapping[str, Any]) -> Costs:
    """Time a scheduler on this machine's cores, and fit its costs. Raises RunError if it fails.

    With too few cores to show contention, that cost is the one calibrated on `cori-haswell`.
    """
    cores = min(machine.cores, read_topology().usable_cores)
    counts = [cores, *[max(2, cores // 4)] * (cores >= _CONTENDERS)]
    seen = [one for n in counts for one in _observations(machine, scheduler, n, dict(options))]
    model = registry.create(scheduler, cores, **options).simulation_model()
    assert model is not None
    tasks = [len(one.replay.trace.graphs[0].graph) for one in seen]
    each = 1e6 * min(one.seconds / count for one, count in zip(seen, tasks, strict=True))
    guesses = {"launch": 1e6 * seen[0].seconds, "submit": each / 3, "dispatch": each / 2}
    guesses |= {"wake": each} | ({"lock": each / 2} if model.central else {})
    if not isinstance(model.policy, Levels):  # whose workers count no dependencies
        guesses["dependency"] = 0.2
    fixed = {}
    if cores >= _CONTENDERS:
        guesses["contention"] = 0.02
    elif model.runtime not in _SLEEPERS:
        fixed["contention"] = Machine.load("cori-haswell").costs["openmp-intel"].contention
    costs = fit(model, seen, guesses, lambda free: Costs(**free, **fixed), steps=10)
    return Costs(*(float(f"{value:.3g}") for value in costs))


def warn_if_busy(remedy: str) -> None:
    """Warn if other work would spoil the costs that are about to be measured."""
    if conditions.is_disturbing(load := conditions.other_load()):
        warn(f"other work keeps {load:.1f} CPUs busy, so the costs may come out too high; {remedy}")


def profile(measured: Mapping[str, Any], name: str, progress: bool = True) -> Machine:
    """Return the whole profile of this machine, with every runtime that is installed."""
    machine, costs = hardware(measured, name), {}
    usable = [(one, given) for one, given in _RUNTIMES if not registry.unavailable(one, **given)]
    warn_if_busy("write the profile again on a quiet machine")
    with meter(len(usable), progress) as steps:
        for scheduler, options in usable:
            model = registry.create(scheduler, 1, **options).simulation_model()
            assert model is not None
            key = own_key(scheduler, options) if model.runtime in costs else model.runtime
            steps.doing(f"costs of {key}")
            try:
                costs[key] = measure_costs(machine, scheduler, options)
            except RunError as error:
                warn(f"the costs of {key} could not be measured: {error}")
            steps.done()
    return dataclasses.replace(machine, costs=costs)
