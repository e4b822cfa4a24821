"""A pool of threads and one ready queue under a lock: the paper's pthreads.

An idle worker takes the ready task with the lowest number, or with `priorities` the most urgent. As
with pthreads, the queue and its lock are native code, so the figures show the cost of a central
queue and not that of the GIL.
"""

import functools

from schedulers.backends.ready_queue import QueueScheduler, serve_queue
from schedulers.backends.thread_team import ThreadTeam
from schedulers.tasks.analysis import transpose
from schedulers.tasks.job import Job


class Threads(QueueScheduler, ThreadTeam):
    name = "threads"
    compiled_functions = (transpose, serve_queue)

    def execute(self, job: Job) -> None:
        queue = self.queue_for(job.graph)
        self.together(job, functools.partial(serve_queue, job.context, *queue))
