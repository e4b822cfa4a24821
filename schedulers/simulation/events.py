"""The event loop: workers that ask a policy for tasks, and the thread that submits them.

Every worker has one next event, and so have the submitter and two timers. The earliest is handled
first. A worker goes round these steps, and the policy is called in the first and the last:

    ASK      it pops a task, or else becomes idle
    BEGIN    after `dispatch`, the task starts
    END      the task ends, and the worker waits for the queues
    RELEASE  it pushes the tasks that were waiting for that one, and asks again

Using the queues takes `lock`, and `contention` for each other worker that waits for them or polls
them. A central lock serves one user at a time. Idle workers do not poll the policy here: the timer
`_LOOK` has them ask `wake` after anything has changed, and `_RETRY` has them ask again at growing
intervals while the policy keeps a ready task from them. Without a central lock, a worker that has
just been busy cannot start another's task any sooner than an idle one could. Times are in seconds.
"""

import math
from typing import NamedTuple

import numpy as np

from schedulers.compiled.jit import compiled, internal
from schedulers.policies.binding import Bound, Stalled, pointer, pop, push
from schedulers.policies.models import Levels
from schedulers.simulation.memory import (
    Pages,
    Traffic,
    begin_task,
    end_task,
    is_unsettled,
    settle,
)
from schedulers.simulation.profile import Costs
from schedulers.tasks.analysis import path_lengths

# For each constant of Python's type int, Numba would compile `_schedule` once more.
IDLE, ASK, BEGIN, END, RELEASE, SUBMIT, SUBMITTED, BLOCKED = np.arange(8)
_LOOK, _RETRY, _OTHERS = 1, 2, 3  # after the workers come the submitting thread and these timers
_PATIENCE = 1000  # times that all workers may ask in vain while no task runs: over half an hour
_SHORTEST_RETRY = 1e-7
_EVENTS = 200_000  # after which Python gets to see a Ctrl-C

TASK = np.dtype(
    [(name, np.float64) for name in ("length", "weight", "ready", "start", "end")]
    + [(name, np.int64) for name in ("worker", "pusher", "level")]
)
ACTOR = np.dtype(
    [("due", np.float64), ("length", np.float64)]
    + [(name, np.int64) for name in ("step", "task", "queued")]
)
STATE = np.dtype(
    [(name, np.float64) for name in ("now", "lock_free", "last_hold", "retry", "since", "opened")]
    + [(name, np.int64) for name in ("awaited", "submitted", "finished", "in_vain", "level")]
    + [
        (name, np.int64)
        for name in ("pushed", "oldest", "idle", "turn", "looks", "looked", "pending")
    ]
)

_lean = internal(_nrt=False)


class Rules(NamedTuple):
    """What stays the same while a graph runs."""

    costs: Costs  # in seconds
    workers: int
    central: bool
    descending: bool
    submitter: int  # worker 0, or `workers` for a thread of its own, or -1 for none
    ranked: bool  # whether the policy follows priorities
    pending_limit: float  # of tasks that have been pushed and have not ended
    queue_limit: float  # of tasks that the submitter has pushed and no one has taken


class Loop(NamedTuple):
    """The graph and the changing state."""

    policy: np.ndarray  # this and the next two are those of a `Bound`
    waiting: np.ndarray  # int64 [task], with one more for a task that is still to be submitted
    time: np.ndarray
    state: np.ndarray  # STATE [1]
    tasks: np.ndarray  # TASK [task]; `ready` and `worker` are -1 until they are known
    actors: np.ndarray  # ACTOR [a power of two]: the workers, the submitting thread, the timers
    earliest: np.ndarray  # int64 [2 * actors]: a tournament, whose entry 1 is due first
    pushed: np.ndarray  # int64 [task], in the order of pushing
    looks: np.ndarray  # float64 [2 * tasks + 4], the times at which idle workers will ask
    before_start: np.ndarray
    before: np.ndarray
    after_start: np.ndarray
    after: np.ndarray


@_lean
def _schedule(loop: Loop, actor: int, step: int, due: float) -> None:
    actors, earliest = loop.actors, loop.earliest
    actors[actor].step, actors[actor].due = step, due
    place = (len(actors) + actor) >> 1
    while place:
        left, right = earliest[2 * place], earliest[2 * place + 1]
        earliest[place] = right if actors[right].due < actors[left].due else left
        place >>= 1


@_lean
def _use_queues(loop: Loop, rules: Rules, weight: float) -> float:
    """Return when a thread that now turns to the queues is done with them."""
    state, costs = loop.state[0], rules.costs
    hold = costs.lock * weight + costs.contention * state.idle
    if not rules.central:
        return state.now + hold
    if state.lock_free > state.now:
        ahead = (state.lock_free - state.now) / state.last_hold
        hold += costs.contention * min(ahead, rules.workers - 1 - state.idle)
    if hold > 0:
        state.lock_free, state.last_hold = max(state.now, state.lock_free) + hold, hold
    return max(state.now, state.lock_free)


@_lean
def _push(loop: Loop, task: int, worker: int) -> None:
    state, own = loop.state[0], loop.tasks[task]
    own.ready, own.pusher = state.now, worker
    loop.actors[worker].queued += 1
    loop.pushed[state.pushed] = task
    state.pushed, state.pending = state.pushed + 1, state.pending + 1
    push(pointer(loop.policy), task, worker)


@_lean
def _pop(loop: Loop, worker: int) -> int:
    """Return the policy's next task for a worker, or -1."""
    while True:
        task = pop(pointer(loop.policy), worker)
        if task < 0 or loop.tasks[task].worker < 0:  # or else the submitter has run it
            return task


@_lean
def _take(loop: Loop, rules: Rules, task: int, worker: int, time: float) -> None:
    """Give a task to a worker that has it in hand at that time."""
    state, own = loop.state[0], loop.tasks[task]
    if own.ready >= 0:
        loop.actors[own.pusher].queued -= 1
    if own.level > state.level:  # a barrier holds up the last worker to reach it too
        state.level, state.opened = own.level, state.now + rules.costs.wake
    own.worker, loop.actors[worker].task, state.in_vain = worker, task, 0
    _schedule(loop, worker, BEGIN, max(time, state.opened) + rules.costs.dispatch * own.weight)


@_lean
def _oldest_ready(loop: Loop) -> float:
    """Return when the task became ready that has waited longest; infinity if none is waiting."""
    state = loop.state[0]
    while state.oldest < state.pushed and loop.tasks[loop.pushed[state.oldest]].worker >= 0:
        state.oldest += 1
    return loop.tasks[loop.pushed[state.oldest]].ready if state.oldest < state.pushed else math.inf


@_lean
def _announce(loop: Loop, rules: Rules) -> None:
    """Have the idle workers ask, once they can see what has just changed."""
    state = loop.state[0]
    if _oldest_ready(loop) < math.inf:
        loop.looks[state.looks] = state.now + rules.costs.wake
        state.looks += 1
        if state.looks == state.looked + 1:
            _schedule(loop, rules.workers + _LOOK, ASK, loop.looks[state.looked])


@_lean
def _look(loop: Loop, rules: Rules) -> None:
    """Let the idle workers ask in turn, for as long as there is a task that they can see."""
    state, wake, refused = loop.state[0], rules.costs.wake, 0
    while refused < state.idle and _oldest_ready(loop) + wake <= state.now:
        worker = state.turn
        while loop.actors[worker].step != IDLE:
            worker = worker + 1 if worker + 1 < rules.workers else 0
        state.turn = worker + 1 if worker + 1 < rules.workers else 0
        task = _pop(loop, worker)
        refused += 1
        if task >= 0:
            state.idle -= 1
            refused, time = 0, _use_queues(loop, rules, 1.0) if rules.central else state.now
            _take(loop, rules, task, worker, max(time, loop.tasks[task].ready + wake))
    due = math.inf
    if refused and state.idle:
        if state.idle == rules.workers and state.submitted == len(loop.tasks):
            state.in_vain, state.retry = state.in_vain + 1, 1.02 * state.retry
            if state.in_vain > _PATIENCE:
                raise Stalled
        else:
            state.retry *= 1.5
        due = state.now + state.retry
    _schedule(loop, rules.workers + _RETRY, ASK, due)


@_lean
def _ask(loop: Loop, rules: Rules, worker: int) -> None:
    state = loop.state[0]
    task = _pop(loop, worker)
    if task >= 0:
        own = loop.tasks[task]
        seen = own.ready if rules.central or own.pusher == worker else own.ready + rules.costs.wake
        _take(loop, rules, task, worker, max(state.now, seen))
    else:
        state.idle += 1
        _schedule(loop, worker, IDLE, math.inf)


@_lean
def _release(loop: Loop, rules: Rules, worker: int) -> None:
    state, task = loop.state[0], loop.actors[worker].task
    state.finished += 1
    state.pending -= loop.tasks[task].ready >= 0
    first, stop = loop.after_start[task], loop.after_start[task + 1]
    for index in range(first, stop):
        other = loop.after[first + stop - 1 - index if rules.descending else index]
        loop.waiting[other] -= 1
        if not loop.waiting[other]:
            _push(loop, other, worker)


@_lean
def _help(loop: Loop, rules: Rules) -> None:
    """Let the submitter run its next task itself, or a ready task while it waits for that one.

    As in libgomp, it takes the most urgent or else the newest, and before all others those that
    the next task depends on. Of these, any that were ready when it began to wait go in their order.
    """
    state, wanted, chosen = loop.state[0], loop.state[0].submitted, -1
    if loop.waiting[wanted] == 1:
        state.submitted, loop.waiting[wanted] = wanted + 1, -1
        _take(loop, rules, wanted, rules.submitter, state.now)
        return
    if rules.ranked:
        chosen = _pop(loop, rules.submitter)
    elif _oldest_ready(loop) < math.inf:
        newest, latest = state.pushed - 1, -1.0
        while loop.tasks[loop.pushed[newest]].worker >= 0:
            newest -= 1
        chosen = loop.pushed[newest]
        for index in range(loop.before_start[wanted], loop.before_start[wanted + 1]):
            task = loop.before[index]
            ready = max(loop.tasks[task].ready, state.since)
            is_later = ready > latest or (ready == latest > state.since and task > chosen)
            if is_later and loop.tasks[task].worker < 0 <= loop.tasks[task].ready:
                chosen, latest = task, ready
    if chosen < 0:
        _schedule(loop, rules.submitter, BLOCKED, math.inf)
    else:
        _take(loop, rules, chosen, rules.submitter, state.now)


@_lean
def _submit(loop: Loop, rules: Rules) -> None:
    """Let the submitter start on its next task, or go on to work if there is none."""
    state, actor = loop.state[0], rules.submitter
    if state.submitted == len(loop.tasks):
        _schedule(loop, actor, ASK, state.now if actor < rules.workers else math.inf)
    elif state.awaited == state.submitted:  # which it is waiting to run itself
        _help(loop, rules)
    else:
        # libgomp, libomp and StarPU all make no link to a task that has already ended.
        own, links = loop.tasks[state.submitted], loop.waiting[state.submitted] - 1
        own.weight = 1 + rules.costs.dependency * links
        time = _use_queues(loop, rules, 1.0) if rules.central or not links else state.now
        _schedule(loop, actor, SUBMITTED, time + rules.costs.submit * own.weight)


@_lean
def _submitted(loop: Loop, rules: Rules) -> None:
    state, task = loop.state[0], loop.state[0].submitted
    is_ready = loop.waiting[task] == 1
    is_full = is_ready and loop.actors[0].queued >= rules.queue_limit
    if is_full or state.pending > rules.pending_limit:
        state.awaited, state.since = task, state.now
        _help(loop, rules)
        return
    state.submitted += 1
    loop.waiting[task] -= 1
    if is_ready:
        _push(loop, task, 0 if rules.submitter == 0 else state.pushed % rules.workers)
        _announce(loop, rules)
    _submit(loop, rules)


@_lean
def _share_bandwidth(loop: Loop, rules: Rules, traffic: Traffic) -> None:
    """Stretch or shrink what is left of each running task to its new length."""
    now = loop.state[0].now
    settle(traffic)
    for worker in range(rules.workers):
        own = loop.actors[worker]
        if traffic.alone[worker] and own.length != traffic.length[worker]:
            own.due = now + (own.due - now) * traffic.length[worker] / own.length
            own.length = traffic.length[worker]
    for place in range(len(loop.actors) - 1, 0, -1):
        left, right = loop.earliest[2 * place], loop.earliest[2 * place + 1]
        loop.earliest[place] = right if loop.actors[right].due < loop.actors[left].due else left


@_lean
def _start(loop: Loop, rules: Rules) -> None:
    state, count = loop.state[0], len(loop.tasks)
    if rules.submitter < 0:
        state.submitted = count
        for index in range(count):
            task = count - 1 - index if rules.descending else index
            if not loop.waiting[task]:
                _push(loop, task, state.pushed % rules.workers)
        _announce(loop, rules)
    first = max(0, rules.submitter)
    state.idle = rules.workers - (first == 0)
    _schedule(loop, first, ASK if rules.submitter < 0 else SUBMIT, state.now)


@compiled(_nrt=False)
def advance(loop: Loop, rules: Rules, pages: Pages, traffic: Traffic, events: int) -> bool:
    """Handle at most so many events, and return whether all tasks have ended."""
    state, count = loop.state[0], len(loop.tasks)
    if not state.retry:
        state.retry, state.awaited, loop.time[0] = _SHORTEST_RETRY, -1, 0
        _start(loop, rules)
    while events and state.finished < count:
        events, actor = events - 1, loop.earliest[1]
        own, step = loop.actors[actor], loop.actors[actor].step
        if own.due == math.inf:
            raise Stalled
        state.now, task = own.due, loop.tasks[own.task]
        loop.time[0] = 1e9 * state.now
        if actor == rules.workers + _LOOK:
            state.looked += 1
            more = state.looked < state.looks
            _schedule(loop, actor, ASK, loop.looks[state.looked] if more else math.inf)
            state.retry = max(rules.costs.wake, _SHORTEST_RETRY)
            _look(loop, rules)
        elif actor == rules.workers + _RETRY:
            _look(loop, rules)
        elif step == SUBMIT:
            _submit(loop, rules)
        elif step == SUBMITTED:
            _submitted(loop, rules)
        elif step == ASK:
            _ask(loop, rules, actor)
            if own.step == IDLE:
                _announce(loop, rules)
        elif step == RELEASE:
            _release(loop, rules, actor)
            if actor == rules.submitter and state.submitted < count:
                _submit(loop, rules)
            else:
                _ask(loop, rules, actor)
            if loop.actors[0].step == BLOCKED and loop.waiting[state.submitted] == 1:
                _schedule(loop, rules.submitter, SUBMIT, state.now + rules.costs.wake)
            _announce(loop, rules)
        else:
            if step == BEGIN:
                task.start = state.now
                own.length = begin_task(pages, traffic, own.task, actor, task.length)
                _schedule(loop, actor, END, state.now + own.length)
            else:
                task.end = state.now
                end_task(traffic, actor)
                extra = rules.costs.interference * task.weight if state.submitted < count else 0.0
                _schedule(loop, actor, RELEASE, _use_queues(loop, rules, task.weight) + extra)
            if is_unsettled(traffic, actor):
                _share_bandwidth(loop, rules, traffic)
    return state.finished == count


def run_events(
    bound: Bound, rules: Rules, lengths: np.ndarray, pages: Pages, traffic: Traffic
) -> tuple[np.ndarray, float]:
    """Run the graph of a bound policy. Return its tasks, as TASK, and when the last was done."""
    view, count = bound.view, len(lengths)
    tasks = np.zeros(count, TASK)
    tasks["length"], tasks["ready"], tasks["worker"] = lengths, -1, -1
    tasks["weight"] = 1 + rules.costs.dependency * np.diff(view.dependency_start)
    if issubclass(bound.policy, Levels):
        tasks["level"] = path_lengths(view.graph, np.ones(count, np.int64))
    actors = np.zeros(1 << (rules.workers + _OTHERS - 1).bit_length(), ACTOR)
    actors["due"] = math.inf
    earliest = np.concatenate([np.zeros(len(actors), np.int64), np.arange(len(actors))])
    for place in range(len(actors) - 1, 0, -1):
        earliest[place] = earliest[2 * place]
    bound.waiting += rules.submitter >= 0
    loop = Loop(
        *(bound.words, bound.waiting, bound.time, np.zeros(1, STATE), tasks, actors, earliest),
        *(np.empty(count, np.int64), np.empty(2 * count + 4)),
        *(view.dependency_start, view.dependencies, view.successor_start, view.successors),
    )
    with bound.explaining():
        while not advance(loop, rules, pages, traffic, _EVENTS):
            pass
    return tasks, float(loop.state["now"][0])
