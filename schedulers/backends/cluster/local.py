"""A Dask cluster on loopback, made of our own children.

Dask's `LocalCluster` starts its workers through `multiprocessing`, which would run an unguarded
script again in each and leave a helper process behind.
"""

import asyncio
import importlib
import logging
import tempfile
import weakref
from multiprocessing.connection import Connection

import dask
import distributed

from schedulers.machine.children import Child, stop

_LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard": False,
    "dashboard_address": "127.0.0.1:0",  # its HTTP server runs even without a dashboard
}
_CONFIGURATION = {
    "distributed.worker.profile.enabled": False,  # a thread that samples the others
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.scheduler.idle-timeout": None,
}


def serve(connection: Connection, role: str, folder: str) -> None:
    """Be the scheduler, or a worker of the scheduler whose address arrives; send our address."""
    logging.disable(logging.CRITICAL)  # every error also reaches the client
    dask.config.set(_CONFIGURATION | {"temporary-directory": folder})
    importlib.import_module("schedulers.backends.cluster.worker")

    async def run() -> None:
        if role == "scheduler":
            server = await distributed.Scheduler(port=0, **_LOOPBACK)
        else:
            address = connection.recv()
            server = await distributed.Worker(address, nthreads=1, memory_limit=0, **_LOOPBACK)
        connection.send(server.address)
        await server.finished()

    asyncio.run(run())


class LoopbackCluster:
    """A scheduler and single-threaded workers, each a process, started by `launch`."""

    def __init__(self) -> None:
        self.children: list[Child] = []  # the scheduler first
        self.close = weakref.finalize(self, stop, self.children)

    def launch(self, workers: int) -> str:
        """Return the scheduler's address when all workers have joined it."""
        # Dask wants a folder, but without a memory limit it never spills. So the folder can go as
        # soon as they are up, and not even `kill -9` leaves it behind.
        with tempfile.TemporaryDirectory(prefix="gbla-dask-", ignore_cleanup_errors=True) as folder:
            for role in ["scheduler"] + ["worker"] * workers:
                self.children.append(Child(f"{__name__}:serve", role, folder))
            child = self.children[0]
            try:
                address = child.connection.recv()
                for child in self.children[1:]:
                    child.connection.send(address)
                for child in self.children[1:]:
                    child.connection.recv()
            except (EOFError, OSError):
                raise RuntimeError(f"the Dask cluster did not start: {child.fate()}") from None
        return str(address)
