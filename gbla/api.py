"""The reductions that users call: a scheduler, a pipeline and a record of both."""

import contextlib
import functools
import inspect
import os
import textwrap
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from gbla.matrix.matrix import Matrix
from gbla.reduction.context import Context
from gbla.reduction.direct.small import Unnamed
from gbla.reduction.pipeline import Outcome, digest, echelon_form, only_new_rows
from gbla.result import Echelon
from gbla.settings import SETTINGS, Settings
from schedulers.base import Scheduler
from schedulers.registry import create
from schedulers.support.memory import current_bound, memory_bound
from schedulers.support.progress import progress
from schedulers.support.safe_write import atomic_write, check_writable
from schedulers.tasks.trace import Trace

Function = TypeVar("Function", bound=Callable[..., Any])


def _with_settings(function: Function) -> Function:
    """Spell out the `**settings` of a function in its signature and docstring, for `help`."""
    signature = inspect.signature(function)
    *parameters, _ = signature.parameters.values()
    text = [inspect.cleandoc(function.__doc__ or ""), "", "The settings of the algorithm:", ""]
    for name, setting in SETTINGS.items():
        default, kind = setting.default, Settings.__annotations__[name]
        parameters.append(
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind
            )
        )
        choices = f"{', '.join(map(repr, setting.choices))}: " if setting.choices else ""
        line = f"{name + ':':<19}{choices}{setting.help}."
        text += textwrap.wrap(line, 96, subsequent_indent=" " * 19)
    function.__doc__ = "\n".join(text)
    function.__dict__["__signature__"] = signature.replace(parameters=parameters)
    return function


@_with_settings
def echelon(
    matrix: Matrix,
    *,
    scheduler: str | type | Scheduler | None = None,
    threads: int | None = None,
    scheduler_options: Mapping[str, Any] | None = None,
    address: Any = None,
    verify: bool = False,
    trace: bool | str | os.PathLike[str] = False,
    **settings: Any,
) -> Echelon:
    """Return an echelon form of `matrix`, or with `reduced` its reduced row echelon form.

    Bad settings, and a job that cannot fit in memory, raise ValueError.

    scheduler:         a name, the class of a policy or a scheduler, or a `Scheduler`, which is left
                       running for its owner to close.
                       By default `serial`, or `work_stealing` for several threads.
    threads:           the most that are busy at once. A named scheduler defaults to every core.
    scheduler_options: the named scheduler's own, such as `{"pinning": "compact"}`.
    address:           of a Dask cluster, or its `Client`, for `distributed`.
    verify:            check the result independently, and raise RuntimeError if it is wrong.
    trace:             True to record every task in the result's `trace`, or a path to save it to.
    """
    chosen = Settings(**settings)
    workers = choose_scheduler(scheduler, threads, scheduler_options, address)
    return _measure(echelon_form, matrix, chosen, workers, workers is scheduler, verify, trace)


def rank(matrix: Matrix, **keywords: Any) -> int:
    """Return the rank of `matrix`. The keywords are those of `echelon`."""
    return echelon(matrix, **keywords).rank


def new_rows(
    matrix: Matrix,
    *,
    scheduler: str | type | Scheduler | None = None,
    threads: int | None = None,
    scheduler_options: Mapping[str, Any] | None = None,
    address: Any = None,
    verify: bool = False,
    trace: bool | str | os.PathLike[str] = False,
    **keywords: Any,
) -> Echelon:
    """Return the rows of the reduced echelon form whose leading columns no input row has.

    They are all that F4 and F5 want of a matrix. The keywords are those of `echelon`.
    """
    workers = choose_scheduler(scheduler, threads, scheduler_options, address)
    pipeline = functools.partial(only_new_rows, with_whole=verify)
    settings = Settings(**keywords)
    return _measure(pipeline, matrix, settings, workers, workers is scheduler, verify, trace)


def choose_scheduler(
    scheduler: str | type | Scheduler | None,
    threads: int | None,
    options: Mapping[str, Any] | None,
    address: Any,
) -> Scheduler:
    """Return the scheduler that these keywords of `echelon` ask for, without starting it."""
    options = dict(options or {}) | ({} if address is None else {"address": address})
    if isinstance(scheduler, Scheduler):
        if options or threads not in (None, scheduler.threads):
            raise ValueError("a Scheduler object has its own threads and options: set them on it")
        return scheduler
    if scheduler is None and not options and threads in (None, 1):
        return Unnamed(threads)
    if scheduler is None and address is not None:
        scheduler = "distributed"
    elif scheduler is None:
        scheduler = "serial" if threads in (None, 1) else "work_stealing"
    elif not isinstance(scheduler, str | type):
        raise ValueError(
            "scheduler must be a name or a Scheduler object, or the class of a policy or of a "
            f"scheduler, not {scheduler!r}"
        )
    return create(scheduler, threads, **options)


def _measure(
    pipeline: Callable[[Context, Matrix], Outcome],
    matrix: Matrix,
    settings: Settings,
    scheduler: Scheduler,
    borrowed: bool,
    verify: bool,
    trace: bool | str | os.PathLike[str],
) -> Echelon:
    if not isinstance(matrix, Matrix):
        raise ValueError(
            f"expected a gbla.Matrix, not {type(matrix).__name__}: "
            "use gbla.load or gbla.Matrix.from_scipy"
        )
    settings.field_for(matrix.prime)
    if settings.chosen_elimination == "waiting-list" and not scheduler.shared_memory:
        raise ValueError(
            f"the waiting-list elimination needs shared memory, which {scheduler.name} lacks; "
            "choose the elimination 'blocked' or 'sequential'"
        )
    path = trace if isinstance(trace, str | os.PathLike) else None
    if path is not None:
        check_writable(path)
    record = Trace() if trace else None
    with contextlib.ExitStack() as stack:
        stack.enter_context(memory_bound(settings.memory))
        if not borrowed:
            stack.callback(scheduler.close)
        before, began = scheduler.compile_seconds, time.perf_counter()
        scheduler.start()
        coarse = not scheduler.shared_memory and getattr(scheduler, "way", None) == "coarse"
        cluster: Any = scheduler if coarse else None
        if cluster:
            from gbla.reduction.cluster.steps import Steps  # brings in Dask

            cluster.preload(Steps.__module__)
        start = time.perf_counter() - began - (scheduler.compile_seconds - before)
        bar = stack.enter_context(progress("reducing", 0))
        with contextlib.ExitStack() as running:
            if record is not None:
                running.enter_context(scheduler.tracing(record))
            context = Context(scheduler, settings, matrix.prime, bar, bool(verify))
            if cluster:
                session = running.enter_context(cluster.session())
                context.elsewhere = Steps(context, session, ours=cluster.address is None)
            outcome = pipeline(context, matrix)
            seconds = context.elapsed()
        setup = {"compile": scheduler.compile_seconds - before, "start": start}
        details = context.describe() | {"verified": bool(verify)}
    if verify:
        from gbla.inspection.verify import verify as check  # compiled code that few runs need

        reduced = settings.reduced and outcome.whole is None
        threads = min(scheduler.threads, os.cpu_count() or 1)
        with memory_bound(settings.memory):
            check(matrix, outcome.whole or outcome.matrix, reduced=reduced, threads=threads)
    if record is not None and path is not None:
        with atomic_write(path) as file:
            file.write(record.dumps().encode())
    with memory_bound(settings.memory):
        summary = functools.partial(digest, outcome, current_bound())
    return Echelon(
        outcome.matrix, outcome.pivots, seconds, context.timings, setup, details, record, summary
    )
