"""The workers of a cluster that are in use, as they come and go."""

import collections
import time
from typing import Any

from schedulers.backends.cluster import remote
from schedulers.tasks.job import TaskError
from schedulers.tasks.trace import now

_DASK_PAUSES_AT = 0.8  # of a worker's own memory limit, by default


class Members:
    """Uses whole workers, up to `most_threads` but at least one worker; all if that is None."""

    def __init__(self, client: Any, most_threads: int | None, patience: float) -> None:
        self.client, self.most_threads = client, most_threads
        self._patience = patience  # the seconds for which the cluster may have no worker
        self.in_use: dict[str, int] = {}  # the threads at each address
        self.ever: dict[str, remote.Status] = {}  # the latest, with its clock's lead as `clock`
        self.lost = self.fewest = 0
        self._last_transfers: dict[str, float] = {}

    def _choose(self) -> None:
        deadline = time.monotonic() + self._patience
        while not (present := self.client.nthreads()) and time.monotonic() < deadline:
            time.sleep(0.1)
        self.lost += len(self.in_use.keys() - present.keys())
        self.in_use = {address: n for address, n in self.in_use.items() if address in present}
        for address in sorted(present.keys() - self.in_use.keys()):
            total = sum(self.in_use.values()) + present[address]
            if not self.in_use or total <= (self.most_threads or total):
                self.in_use[address] = present[address]
        if not present:
            waited = f", after waiting {self._patience:g} s" if self._patience else " left"
            raise TaskError(f"the Dask cluster has no worker{waited}")
        self.fewest = min(self.fewest or len(self.in_use), len(self.in_use))

    def look(self, token: str) -> dict[str, remote.Status]:
        """Take stock of the workers, and return what they say of the session with this token."""
        self._choose()
        where = {"workers": list(self.in_use), "on_error": "return"}
        answers = self.client.run(remote.status, token, self._last_transfers, **where)
        for address, status in list(answers.items()):
            if isinstance(status, Exception) and not isinstance(status, ImportError):
                del answers[address]  # it has just died
                continue
            if (version := getattr(status, "version", None)) != remote.VERSION:
                theirs = f"gbla {version}" if version else "no gbla, or an older one"
                ours = f"the client has gbla {remote.VERSION}; install the same version on both"
                raise ValueError(f"the worker {address} has {theirs}, and {ours}")
            # Its clock was read before now, so the largest such lead is the nearest to the truth.
            lead = 0 if status.machine == remote.MACHINE else status.clock - now()
            lead = max(lead, self.ever[address].clock) if address in self.ever else lead
            self.ever[address] = status._replace(clock=lead)
            if status.transfers:
                self._last_transfers[address] = status.transfers[0]["start"]
        return dict(answers)

    def bounds(self, bound: int | None) -> dict[str, int]:
        """Return the resident size that each worker may reach, sharing what others also draw on."""
        known = {address: status for address, status in self.ever.items() if address in self.in_use}
        users = collections.Counter((s.machine, pool) for s in known.values() for pool in s.pools)
        bounds = {}
        for address, status in known.items():
            room = min(left // users[status.machine, pool] for pool, left in status.pools.items())
            limit = int(_DASK_PAUSES_AT * (status.limit or 0))
            bounds[address] = min(filter(None, (status.resident + max(0, room), limit, bound)))
        return bounds
