"""What follows from a graph's dependencies: successors, levels and the longest path."""

from typing import NamedTuple

import numpy as np

from schedulers.compiled.jit import compiled
from schedulers.tasks.graph import Graph


class Lists(NamedTuple):
    """Lists of tasks: list k is tasks[start[k]:start[k + 1]], in ascending order."""

    start: np.ndarray
    tasks: np.ndarray


@compiled
def transpose(start: np.ndarray, keys: np.ndarray, bounds: np.ndarray, tasks: np.ndarray) -> None:
    """From each task's keys, fill in each key's tasks. `bounds` starts as keys + 1 zeros."""
    for key in keys:
        bounds[key] += 1
    for key in range(1, len(bounds)):
        bounds[key] += bounds[key - 1]
    for task in range(len(start) - 2, -1, -1):
        for index in range(start[task], start[task + 1]):
            bounds[keys[index]] -= 1
            tasks[bounds[keys[index]]] = task


@compiled
def accumulate(start: np.ndarray, dependencies: np.ndarray, lengths: np.ndarray) -> None:
    """Replace each task's length by that of the longest path that ends with it."""
    for task in range(len(lengths)):
        longest = 0
        for index in range(start[task], start[task + 1]):
            longest = max(longest, lengths[dependencies[index]])
        lengths[task] += longest


def _lists(start: np.ndarray, keys: np.ndarray, count: int) -> Lists:
    lists = Lists(np.zeros(count + 1, np.int64), np.empty(len(keys), np.int64))
    transpose(start, keys, *lists)
    return lists


def successors(graph: Graph) -> Lists:
    """Return for each task the tasks that depend on it."""
    return _lists(graph.dependency_start, graph.dependencies, len(graph))


def path_lengths(graph: Graph, lengths: np.ndarray) -> np.ndarray:
    """Return for each task the longest path that ends with it, given whole task lengths."""
    lengths = lengths.astype(np.int64)
    accumulate(graph.dependency_start, graph.dependencies, lengths)
    return lengths


def levels(graph: Graph) -> Lists:
    """Return the graph's levels: each task is in the first one after all that it depends on."""
    depth = path_lengths(graph, np.ones(len(graph), np.int64))
    return _lists(np.arange(len(graph) + 1), depth - 1, int(depth.max(initial=0)))
