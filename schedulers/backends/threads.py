"""A pool of threads and one ready queue under a lock: the paper's pthreads.

An idle worker takes the ready task with the lowest number. As with pthreads, the queue and its
lock are native code, so the figures show the cost of a central queue and not that of the GIL.
"""

import functools

from schedulers.backends.ready_queue import ready_queue, serve_queue
from schedulers.backends.thread_team import ThreadTeam
from schedulers.tasks.analysis import successors, transpose
from schedulers.tasks.job import Job


class Threads(ThreadTeam):
    name = "threads"
    compiled_functions = (transpose, serve_queue)

    def execute(self, job: Job) -> None:
        state, following = ready_queue(job.graph), successors(job.graph)
        self.together(job, functools.partial(serve_queue, job.context, state, *following))
