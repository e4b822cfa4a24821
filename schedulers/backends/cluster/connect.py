"""Reaching a user's Dask cluster, or starting one on loopback.

Ours is made of our own children. Dask's `LocalCluster` starts its workers through
`multiprocessing`, which would run an unguarded script again in each.
"""

import asyncio
import logging
import tempfile
import warnings
import weakref
from typing import Any

import dask
from distributed import Client, Scheduler, Security, Worker

from schedulers.machine.children import Child, stop

_CONNECT_SECONDS = 10
# A server's HTTP port is open even without a dashboard.
_LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
_CHANGES = {
    "worker": {"http": {"routes": []}, "profile": {"enabled": False}},  # a thread that samples
    "scheduler": {"http": {"routes": []}, "idle-timeout": None},
}


def connect(address: str, **options: Any) -> Any:
    """Return a new client of the Dask scheduler at this address, which is nobody's default."""
    try:
        if address.strip().lower().startswith(("tls://", "wss://")) and not _certified("client"):
            raise ValueError(
                "TLS needs certificates. Name them under distributed.comm.tls in Dask's "
                "configuration, or pass a Client that was made with security=..."
            )
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False, **options)
    except (OSError, ValueError, RuntimeError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def _certified(*roles: str) -> bool:
    return all(Security().get_connection_args(role)["ssl_context"] for role in roles)


def serve(connection: Any, role: str, folder: str, secure: bool) -> None:
    """Be the scheduler, or a worker of the scheduler whose address arrives; send our address."""
    logging.disable(logging.CRITICAL)  # every error also reaches the client
    dask.config.update(dask.config.config, {"distributed": _CHANGES, "temporary-directory": folder})
    options = _LOOPBACK | {"protocol": "tls" if secure else "tcp", "security": Security(secure)}

    async def run() -> None:
        if role == "scheduler":
            server = await Scheduler(port=0, **options)
        else:
            server = await Worker(connection.recv(), nthreads=1, memory_limit=0, **options)
        connection.send(server.address)
        await server.finished()

    asyncio.run(run())


class LoopbackCluster:
    """A scheduler and single-threaded workers, each a process, started by `launch`."""

    def __init__(self) -> None:
        self.children: list[Child] = []  # the scheduler first
        self.close, self.security = weakref.finalize(self, stop, self.children), Security()
        if self.security.require_encryption and not _certified("client", "scheduler", "worker"):
            warnings.warn("Dask has no certificates, so 127.0.0.1 gets no TLS", stacklevel=1)
            self.security = Security(require_encryption=False)

    def launch(self, workers: int) -> str:
        """Return the scheduler's address when all workers have joined it."""
        # Without a memory limit Dask never spills, so its folder can go as soon as they are up.
        with tempfile.TemporaryDirectory(prefix="gbla-dask-", ignore_cleanup_errors=True) as folder:
            for role in ["scheduler"] + ["worker"] * workers:
                secure = self.security.require_encryption
                self.children.append(Child(f"{__name__}:serve", role, folder, secure))
            try:
                address = (child := self.children[0]).connection.recv()
                for child in self.children[1:]:
                    child.connection.send(address)
                for child in self.children[1:]:
                    child.connection.recv()
            except (EOFError, OSError):
                raise RuntimeError(f"the Dask cluster did not start: {child.fate()}") from None
        return str(address)
