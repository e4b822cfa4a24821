"""A user's policy: where it is accepted, what it may use, and what its mistakes look like."""

import heapq
import inspect
import textwrap
from typing import NamedTuple

import numpy as np
import pytest

import gbla
import schedulers
from schedulers import Policy, Scheduler, Trace, check_conformance, create
from schedulers.checks.synthetic import mix_graph, run_spin, spin_graph
from schedulers.policies import (
    Deque,
    Heap,
    PolicyError,
    Queue,
    TaskPolicy,
    atomic_add,
    atomic_load,
    atomic_store,
    compare_and_swap,
)
from schedulers.policies.binding import set_up
from schedulers.policies.models import StarPUStealing, model_of
from schedulers.policies.view import Seats
from schedulers.tasks.policy import ORDERS

STENCIL = spin_graph(40, pattern="stencil", width=4)


def order_of(policy, graph=STENCIL, threads=1, /, **options):
    with create(policy, threads, **options) as scheduler:
        scheduler.trace = Trace()
        run_spin(scheduler, graph)
        run = scheduler.trace.graphs[0]
    dependents = np.repeat(np.arange(len(graph)), np.diff(graph.dependency_start))
    assert (run.end[graph.dependencies] <= run.start[dependents]).all()
    return np.argsort(run.start).tolist()


def in_python(policy, **members):
    return type("InPython", (policy,), {"compiled": False, **members})


class Weighted(NamedTuple):
    ready: Heap
    weight: float
    counts: np.ndarray


def key(task, weight):
    return weight * task


class ByNumber(TaskPolicy):
    concurrent = True

    def __init__(self, weight=-1.0):
        self.weight = weight

    def setup(self, view):
        return Weighted(Heap(view), self.weight, np.zeros(2, np.int64))

    def push(state, view, task, worker):
        atomic_add(state.counts, 0, 1)
        state.ready.push(task, key(task, state.weight))

    def pop(state, view, worker):
        if compare_and_swap(state.counts, 1, 0, 1):
            atomic_store(state.counts, 1, 0)
        return state.ready.pop() if atomic_load(state.counts, 0) else -1


class OnLists(TaskPolicy):
    compiled = False

    def setup(self, view):
        return []

    def push(ready, view, task, worker):
        heapq.heappush(ready, -task)

    def pop(ready, view, worker):
        return -heapq.heappop(ready) if ready else -1


def test_compiled_and_plain_python_give_one_order():
    highest = order_of(OnLists)
    assert highest[:3] == [3, 2, 7]
    assert order_of(ByNumber) == order_of(in_python(ByNumber)) == highest
    assert order_of(ByNumber, weight="2") == list(range(40))


@pytest.mark.parametrize("policy", [ByNumber, OnLists])
def test_a_class_conforms_and_reduces(policy):
    check_conformance(policy, threads=[3], graphs=2)
    matrix = gbla.load("F4-kat7-mat4")
    result = gbla.echelon(matrix, scheduler=policy, threads=2)
    assert result.digest() == gbla.echelon(matrix).digest()
    assert result.details["scheduler"] == policy.__name__


def test_options_are_checked_and_recorded():
    assert create(ByNumber, 2, weight="3", pinning="compact").describe()["weight"] == 3.0
    with pytest.raises(ValueError, match="weight must be a number, not 'x'"):
        create(ByNumber, weight="x")
    with pytest.raises(ValueError, match="no option 'wait'; it has pinning, placement, weight"):
        create(ByNumber, wait=1)


def test_a_file_works_on_threads_and_in_processes_and_an_edit_is_seen(tmp_path):
    text = """
        from schedulers.policies import Heap, TaskPolicy
        class Mine(TaskPolicy):
            def setup(self, view):
                return Heap(view)
            def push(ready, view, task, worker):
                ready.push(task, SIGN * task)
            def pop(ready, view, worker):
                return ready.pop()
    """
    path, graph = tmp_path / "mine.py", spin_graph(3)
    for sign in (1, -1):
        path.write_text(f"SIGN = {sign}" + textwrap.dedent(text))
        assert order_of(f"{path}:Mine", graph) == [0, 1, 2][::sign]
    assert order_of("multiprocessing", graph, policy=f"{path}:Mine") == [2, 1, 0]


def test_a_notebooks_classes_reach_worker_processes():
    text = "".join(map(inspect.getsource, (Weighted, key, ByNumber)))
    exec(text, cell := globals() | {"__name__": "__main__"})
    assert order_of("multiprocessing", spin_graph(3), policy=cell["ByNumber"]) == [2, 1, 0]


@pytest.mark.parametrize("kind", [Queue, Heap, Deque])
def test_containers_agree_with_lists(kind):
    random, view = np.random.default_rng(0), set_up(OnLists(), spin_graph(32), Seats.alike(1))[0]
    containers, lists, outside = kind(view, 3), [[], [], []], list(range(32))
    for _ in range(3000):
        index, action = random.integers(3), random.integers(4)
        container, held = containers[index], lists[index]
        if action < 2 and outside:
            task, rank = outside.pop(random.integers(len(outside))), random.integers(5) / 2
            container.push(*(task, rank)[: 1 + (kind is Heap)])
            held.append((rank, task))
        else:
            steals = kind is Deque and action == 3
            held.sort(key=None if kind is Heap else lambda entry: 0)
            expected = held.pop(-(kind is Deque and not steals))[1] if held else -1
            assert (container.steal() if steals else container.pop()) == expected
            outside += [expected] * (expected >= 0)
        assert container.size() == len(held)


class Scattering(TaskPolicy):
    """Every worker pushes on and pops from every queue."""

    concurrent = True

    def setup(self, view):
        return Queue(view, 3)

    def push(queues, view, task, worker):
        queues[task % 3].push(task)

    def pop(queues, view, worker):
        return queues[np.random.randint(3)].pop()


@pytest.mark.parametrize("policy", [Scattering, ByNumber, "locality", "threads", "work_stealing"])
def test_many_workers_lose_and_double_nothing(policy):
    assert len(order_of(policy, spin_graph(20_000, pattern="stencil", width=50), 32)) == 20_000


class Faulty(TaskPolicy):
    """Task 5 is mishandled, in the way that `fault` numbers."""

    def __init__(self, fault=0):
        self.fault = fault

    def setup(self, view):
        return Queue(view), self.fault, np.zeros(1)

    def push(state, view, task, worker):
        ready, fault, array = state
        if task == 5 and fault == 1:
            raise KeyError("no fives")
        if task == 5 and fault == 2:
            array[task] = 1
        if task == 5 and fault == 3:
            ready.push(task)
        if task != 5 or fault != 4:
            ready.push(task)

    def pop(state, view, worker):
        ready, fault, _ = state
        task = ready.pop()
        if task == 5 and fault >= 5:
            return (0, 39, 40, ready[fault - 8 if fault == 9 else 0].size())[min(3, fault - 5)]
        return task


FAULTS = {
    1: r"exception in push of task 5 for worker \d, in graph 'stencil': KeyError: 'no fives'",
    2: "push of task 5 .* IndexError",
    3: "ValueError: a task was pushed on a queue or heap that still holds it",
    4: "lost task 5: every worker is idle",
    5: "gave task 0 twice",
    6: "task 39 before it was ready",
    7: "the number 40, which is neither a task nor -1",
    9: "exception in pop .* not below its count",
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("members", [{}, {"concurrent": True}, {"compiled": False}], ids=str)
def test_a_mistake_is_named_and_the_scheduler_lives_on(fault, members):
    with create(type("Faulty", (Faulty,), members), 3, fault=fault) as scheduler:
        with pytest.raises(PolicyError, match=f"policy Faulty .*{FAULTS[fault]}"):
            run_spin(scheduler, STENCIL)
        run_spin(scheduler, spin_graph(4))


def test_mistakes_in_worker_processes():
    with pytest.raises(PolicyError, match=FAULTS[1]):
        order_of("multiprocessing", STENCIL, 2, policy=Faulty(1))
    with pytest.raises(ValueError, match="holds a list, and processes share only"):
        order_of("multiprocessing", policy=OnLists)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"pop": lambda state, view, worker: view.colour}, r"(?s)not compile.*In pop.*'colour'"),
        ({"pop": lambda state, view, worker: None}, "pop must return a task or -1"),
        ({"pop": lambda self, state, view, worker: -1}, r"write pop\(state, view, worker\)"),
        ({"pop": TaskPolicy.pop}, "does not define pop"),
        ({"setup": lambda self, view: []}, "its state holds a list.*compiled = False"),
        ({"setup": lambda self, view: 1 / 0}, "in setup, in graph 'stencil': ZeroDivisionError"),
        ({"pop": lambda state, view, worker: None, "compiled": False}, "returned None"),
    ],
)
def test_a_bad_definition_is_explained(members, message):
    with pytest.raises((ValueError, PolicyError), match=message):
        order_of(type("Bad", (Faulty,), members))


def test_only_a_declared_model_is_a_model():
    class Silent(Scheduler):
        pass

    class Declaring(Scheduler):
        def simulation_policy(self):
            return Policy("oldest", priorities=True, central=False)

    assert Silent(2).simulation_model() is None
    model = Declaring(2).simulation_model()
    assert (model.name, model.central, model.policy.priorities) == (
        "oldest by priority",
        False,
        True,
    )
    assert type(create(ByNumber, 2).simulation_model().policy) is ByNumber


def as_class(policy):
    """The class of a policy that has these very options."""
    return in_python(type(policy), __init__=lambda self: vars(self).update(vars(policy)))


def random_graph(tasks, seed):
    graph = mix_graph(tasks, 400, seed)
    spinning = spin_graph(tasks).arguments
    parts = graph.dependency_start, graph.dependencies, graph.cost
    return schedulers.Graph("random", graph.kinds, spinning, *parts, None)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("priorities", [False, True])
def test_every_named_order_runs_a_graph(order, priorities):
    policy = as_class(model_of(Policy(order, priorities)).policy)
    assert sorted(order_of(policy, random_graph(60, 1), 3)) == list(range(60))


def test_starpu_takes_its_own_oldest_and_steals_only_from_a_busy_worker():
    view, state = set_up(as_class(StarPUStealing())(), spin_graph(4), Seats.alike(2))
    for task in range(4):
        StarPUStealing.push(state, view, task, 0)
    taken = []
    for worker in (1, 0, 1, 1, 0, 0):
        taken.append(StarPUStealing.pop(state, view, worker))
        view._waiting[taken[-1]] -= taken[-1] >= 0  # as the loop marks a task that was taken
    assert taken == [-1, 0, 1, 2, 3, -1]
