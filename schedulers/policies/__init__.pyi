from .atomics import atomic_add, atomic_load, atomic_store, compare_and_swap
from .containers import Deque, Heap, Queue
from .definition import Model, PolicyError, TaskPolicy
from .view import View

__all__ = [
    "Deque",
    "Heap",
    "Model",
    "PolicyError",
    "Queue",
    "TaskPolicy",
    "View",
    "atomic_add",
    "atomic_load",
    "atomic_store",
    "compare_and_swap",
]
