"""The rule by which a scheduler picks tasks, stated so that a simulator can follow it."""

from dataclasses import dataclass

ORDERS = ("lowest", "oldest", "newest", "stealing", "earliest-finish", "levels", "static-levels")


@dataclass(frozen=True)
class Policy:
    """The model by which a scheduler is simulated.

    `order` says which ready task an idle worker takes:

    lowest           the one with the lowest number, from one queue
    oldest           the one that has been ready longest, from one queue
    newest           the one that became ready last, from one queue
    stealing         the newest that it released itself, or else another worker's oldest
    earliest-finish  the oldest of its own: a task is given, once it is ready, to the worker that
                     would finish it first by the estimated costs, and never moves
    levels           any of the present level of the graph; a barrier follows each level
    static-levels    the same, but each worker has a fixed, contiguous share of a level

    With `priorities`, `Graph.priorities` decide first and `order` breaks ties; levels ignore them.
    `central` says that all tasks pass through one lock or one thread, so that the scheduler's
    cost for each task is paid one task at a time, however many workers there are.
    """

    order: str = "lowest"
    priorities: bool = False
    central: bool = True

    def __post_init__(self) -> None:
        if self.order not in ORDERS:
            raise ValueError(f"unknown order {self.order!r}; choose from {', '.join(ORDERS)}")
