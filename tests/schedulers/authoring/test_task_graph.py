"""The public way to write a graph: its dependencies, arguments, errors, checks and caching."""

import doctest
import importlib

import numba
import numpy as np
import pytest

from schedulers import TaskError, TaskGraph, blas, create


def nothing(*views):
    pass


def copy(source, target):
    target[...] = source


def add_to(x, i, value):
    x[i] += value


@pytest.mark.parametrize("module", ["graph.task_graph", "fortran"])
def test_the_examples_in_the_docstrings(module):
    outcome = doctest.testmod(importlib.import_module(f"schedulers.authoring.{module}"))
    assert outcome.attempted and not outcome.failed


def random_index(random, shape):
    def one(length):
        low, high = sorted(random.integers(0, length + 1, 2).tolist())
        forms = [low % length, low % length - length, slice(low, high), slice(low, high, 2)]
        return [*forms, slice(None), slice(high, low, -1)][random.integers(6)]

    return tuple(one(length) for length in shape[: random.integers(len(shape) + 1)])


@pytest.mark.parametrize("seed", range(20))
def test_dependencies_and_regions_are_those_of_the_elements_that_numpy_selects(seed):
    random, graph = np.random.default_rng(seed), TaskGraph()
    shapes = [(7,), (4, 5), (3, 4, 3)]
    cells = [
        100 * k + np.arange(np.prod(s)).reshape(s, order="CFC"[k]) for k, s in enumerate(shapes)
    ]
    views = [graph.array(array) for array in cells]
    writer, readers, expected, touched = {}, {}, [], []
    for task in range(60):
        picks = [(k, random_index(random, shapes[k])) for k in random.integers(3, size=3)]
        after = random.integers(task, size=1).tolist() if task % 7 == 1 else []
        *reads, write = (views[k][index] for k, index in picks)
        graph.add(nothing, reads[0].read, reads=reads[1], writes=[write], after=after)
        *read, written = ({*np.ravel(cells[k][index]).tolist()} for k, index in picks)
        read = read[0] | read[1]
        before = {writer[cell] for cell in read | written if cell in writer}
        expected.append(before.union(after, *(readers.pop(cell, ()) for cell in written)))
        writer |= dict.fromkeys(written, task)
        for cell in read - written:
            readers.setdefault(cell, []).append(task)
        touched.append([read, written])
    built = graph.build()
    built.regions.check(60)
    for task in range(60):
        assert sorted(built.before(task)) == sorted(expected[task])
        for regions, wanted in zip(built.regions.access(task), touched[task], strict=True):
            found = {100 * int(n[-1]) + k // 8 for n, *span in regions for k in range(*span)}
            assert found == wanted


@pytest.mark.parametrize("name", ["threads", "multiprocessing", "distributed"])
def test_views_and_numbers_arrive_and_results_come_back(name):
    scale = np.array([3])

    @numba.njit
    def product(n):
        return n * same(n - 1)

    same = numba.njit(lambda n: n)

    def numbers(out, whole, real, small, flag, pair, word, none):
        out[0], out[1], out[2], out[3] = product(whole) * scale[0], real, small, flag
        out[4], out[5] = pair, len(word) + (none is None)

    source = np.arange(60, dtype=np.int16).reshape(3, 4, 5)
    target, out, graph = np.zeros((6, 6), order="F"), np.zeros(6, complex), TaskGraph()
    a, b = graph.array(source), graph.array(target)
    graph.add(copy, a.read[::-1, 1, 1::2], b[1:4, -2:].write)
    graph.add(copy, b.read[1:3, 4:], b.write[4:][..., :2])
    values = (3, -0.5, np.float32(1.5), True, 1 - 2j, "four", None)
    graph.add(numbers, graph.array(out).write, *values)
    trace = graph.run(name, 2, trace=True)
    expected = np.zeros((6, 6))
    expected[1:4, -2:] = source[::-1, 1, 1::2]
    expected[4:, :2] = expected[1:3, 4:]
    assert (target == expected).all() and out.tolist() == [18, -0.5, 1.5, 1, 1 - 2j, 5]
    assert trace.graphs[0].graph.kinds == ("copy", "copy", "numbers")


@pytest.mark.parametrize(
    ("arguments", "keywords", "cause"),
    [
        (lambda x: [x.read[4]], {}, r"x\[4\] lies outside the shape \(4, 2\)"),
        (lambda x: [x.read[2:5]], {}, r"x\[2:5\] lies outside"),
        (lambda x: [x.read[-1:2]], {}, "ends before it begins"),
        (lambda x: [x.read[0, 0, 0]], {}, "too many indices"),
        (lambda x: [x.read[[0, 1]]], {}, "not a region"),
        (lambda x: [x], {}, "does not say what it does with x"),
        (lambda x: [np.zeros(2)], {}, "a NumPy array cannot be an argument"),
        (lambda x: [TaskGraph().array(np.zeros(2)).read], {}, "from this graph"),
        (lambda x: [2**70], {}, "too (big|large)"),
        (lambda x: [], {"after": 1}, "not an earlier task"),
        (lambda x: [], {"writes": np.zeros(2)}, "must be a view"),
        (lambda x: [], {"cost": -1}, "cost"),
    ],
)
def test_a_bad_task_is_named_with_the_cause_and_leaves_no_mark(arguments, keywords, cause):
    graph = TaskGraph("g")
    x = graph.array(np.zeros((4, 2)), "x")
    graph.add(nothing, x.write)
    with pytest.raises(ValueError, match=rf"task 1 \(nothing\) of graph 'g': .*{cause}"):
        graph.add(nothing, *arguments(x), **keywords)
    assert graph.add(nothing, x.read) == 1 and graph.build().dependencies.tolist() == [0]


def test_arrays_that_overlap_or_have_gaps_are_refused():
    graph, values = TaskGraph(), np.zeros(8)
    graph.array(values[:4], "a")
    for array, cause in [
        (values[3:], "overlaps a"),
        (values[4::2], "not contiguous"),
        ([1], "NumPy"),
    ]:
        with pytest.raises(ValueError, match=cause):
            graph.array(array)


def test_a_function_that_does_not_compile_and_one_that_raises_are_named():
    def unknown(x):
        x.no_such_thing()

    def raising(x):
        raise KeyError("at", len(x))

    for function, kind, cause in [
        (unknown, ValueError, "does not compile(.|\n)*no_such_thing"),
        (raising, TaskError, r"KeyError: \('at', 2\)"),
    ]:
        graph = TaskGraph()
        x = graph.array(np.zeros(2))
        graph.add(nothing)
        graph.add(function, x.read)
        for action in (graph.run, graph.check):
            with pytest.raises(kind, match=rf"task 1 \({function.__name__}\).*{cause}"):
                action()


def test_the_check_finds_a_write_outside_what_was_declared():
    def beyond(x):  # BLAS checks no bounds
        blas("dscal", len(x) + 1, 2.0, x, 1)

    for add, cause in [
        (lambda g, x: g.add(add_to, x, 2, 1, writes=x[1]), r"wrote x\[2\]"),
        (lambda g, x: g.add(add_to, x.read[1:], 2, 1), r"wrote x\[3\]"),
        (lambda g, x: g.add(add_to, x.write[:2], 2, 1), "IndexError"),
        (lambda g, x: g.add(beyond, x.write[:2]), r"wrote x\[2\]"),
    ]:
        graph, values = TaskGraph(), np.ones(4)
        x = graph.array(values, "x")
        graph.add(add_to, x, 0, 1, writes=x[0])
        graph.check()
        add(graph, x)
        graph.add(add_to, x.write, 2, 1)
        with pytest.raises(TaskError, match=f"task 1 .*{cause}"):
            graph.check()
        assert values.tolist() == [1] * 4


def test_blas_refuses_arguments_of_the_wrong_type():
    def wrong(x):
        blas("sscal", len(x), 2.0, x, 1)

    graph = TaskGraph()
    graph.add(wrong, graph.array(np.ones(2)).write)
    with pytest.raises(ValueError, match="argument 3 of sscal must be float32"):
        graph.run("serial")


def test_a_script_is_cached_by_the_values_that_it_uses_and_runs_in_processes(script, tmp_path):
    text = """
        import os, numba, numpy as np, schedulers, threadpoolctl
        from numba.core import event

        FACTOR = int(os.environ["FACTOR"])

        @numba.njit
        def factor():
            return FACTOR

        def square(a, out):
            out[:] = a @ a * factor()

        with schedulers.create("multiprocessing", 1) as scheduler:
            graph, out = schedulers.TaskGraph(), np.zeros((2, 2))
            graph.add(square, graph.array(np.ones((2, 2))).read, graph.array(out).write)
            with event.install_recorder("numba:compile") as seen:
                graph.run(scheduler)
            names = {one.data["dispatcher"].__name__ for _, one in seen.buffer}
            threads = {one["num_threads"] for one in threadpoolctl.threadpool_info()}
            print(out[0, 0], "square" in names, threads)
    """
    factor = int(np.random.default_rng().integers(2**40))  # one that no earlier test has cached
    for value, compiles in [(factor, True), (factor, False), (factor + 1, True)]:
        output, errors = script(text, FACTOR=str(value), OPENBLAS_NUM_THREADS="2").communicate()
        assert output == f"{2.0 * value} {compiles} {{1}}\n", errors


@numba.njit
def factorial(n):
    return 1 if n < 2 else n * factorial(n - 1)


@numba.extending.register_jitable
def successor(n):
    return n + 1


def test_recursive_and_jitable_helpers_reach_another_process():
    def both(out):
        out[0] = successor(factorial(4))

    for name in ("serial", "multiprocessing"):
        graph, out = TaskGraph(), np.zeros(1)
        graph.add(both, graph.array(out).write)
        graph.run(name, 1)
        assert out[0] == 25


def test_a_graph_with_no_tasks_or_no_arrays_runs():
    graph = TaskGraph()
    with create("serial") as scheduler:
        graph.run(scheduler)
        graph.add(nothing, after=[])
        graph.run(scheduler)
    assert scheduler.tasks_run == 1
