"""Takes jobs in, stores them in groups, and tells those who wait when one is delivered."""

import asyncio
import sqlite3
from collections.abc import Callable
from typing import Any

from agentd.jobs import Cause, Job, Receipt, Refused, new_job_id
from agentd.store import Store
from agentd.tenant import Tenant
from damcore.logs import Throttled, log


class Intake:
    """Also the tenants' `Journal`."""

    def __init__(self, store: Store | None) -> None:
        self.tenants: dict[str, Tenant] = {}
        self.on_jobs: Callable[[Tenant], None] = lambda tenant: None
        self.is_closed = False
        self._store = store
        self._loop = asyncio.get_running_loop()
        self._log = Throttled()
        self._unwritten: list[tuple[str, Job]] = []
        self._storing: dict[Job, asyncio.Future[Refused | None]] = {}
        self._group: asyncio.Future[Refused | None] = self._loop.create_future()
        self._needs_sync = asyncio.Event()
        self._unwritten_receipts: list[tuple[str, int, str, Receipt]] = []
        self._awaited: dict[tuple[str, str], asyncio.Future[Receipt]] = {}

    def offer(self, tenant: Tenant, payload: bytes, idempotency_key: str = "") -> tuple[str, bool]:
        """Queue a job, or raise `Refused`. Returns its id, and whether it was known already."""
        jobs, job = tenant.jobs, Job(new_job_id(tenant.name, idempotency_key), payload)
        if job.id in jobs.held or job.id in jobs.receipts:
            return job.id, True
        if tenant.has_left:
            raise Refused(Cause.GONE, f"agent {tenant.name!r} has left the run.")
        if self.is_closed:
            raise Refused(Cause.STOPPING, "the agent is stopping. Try again when it is back.")
        jobs.reserve(job)
        if self._store is None:
            self._accept([(tenant.name, job)])
        else:
            self._unwritten.append((tenant.name, job))
            self._storing[job] = self._group
            self._needs_sync.set()
        return job.id, False

    def storage(self, tenant: Tenant, job_id: str) -> "asyncio.Future[Refused | None] | None":
        """For a job that is still being stored: a shared future of its refusal, or of None."""
        job = tenant.jobs.held.get(job_id)
        return self._storing.get(job) if job else None

    async def delivery(self, tenant: Tenant, job_id: str) -> Receipt | None:
        """Wait for the job's receipt. None means that the agent knows no such job."""
        if job_id not in tenant.jobs.held:
            return tenant.jobs.receipts.get(job_id)
        receipt = self._awaited.setdefault((tenant.name, job_id), self._loop.create_future())
        return await asyncio.shield(receipt)

    def resending(self, agent: str, job: Job) -> None:
        if self._store is not None:
            self._write(self._store.count_attempt, agent, job)

    def delivered(self, agent: str, job: Job, receipt: Receipt) -> None:
        if self._store is not None:
            self._unwritten_receipts.append(
                (agent, self.tenants[agent].jobs.completed, job.id, receipt)
            )
            self._write_receipts(self._store)
        if awaited := self._awaited.pop((agent, job.id), None):
            awaited.set_result(receipt)

    def store_books(self, is_last: bool = False) -> None:
        if self._store is None:
            if is_last and (jobs := sum(len(t.jobs.held) for t in self.tenants.values())):
                log.warning(
                    "stopping with undelivered jobs; --state-dir would keep them", jobs=jobs
                )
            return
        is_current = self._write_receipts(self._store)
        memories = {name: tenant.remember() for name, tenant in self.tenants.items()}
        unsent = [n for n, t in self.tenants.items() if is_last and is_current and t.head_is_unsent]
        self._write(self._store.remember, memories, unsent)
        self._needs_sync.set()

    async def keep_storing(self, store: Store) -> None:
        """Jobs that come while one group is being synced make up the next."""
        while True:
            await self._needs_sync.wait()
            self._needs_sync.clear()
            jobs, self._unwritten = self._unwritten, []
            group, self._group = self._group, self._loop.create_future()
            refusal = None
            try:
                store.add_jobs(jobs)
                await asyncio.to_thread(store.sync)
            except (sqlite3.Error, OSError) as error:
                refusal = Refused(Cause.FULL, f"the job could not be stored: {error}. Make room.")
                self._log.warning("can't write to the state directory", cause=str(error))
                self._write(store.remove_jobs, jobs)
            for name, job in jobs:
                del self._storing[job]
                if refusal:
                    self.tenants[name].jobs.release(job)
            if not refusal:
                self._accept(jobs)
            group.set_result(refusal)

    def _accept(self, jobs: list[tuple[str, Job]]) -> None:
        for name, job in jobs:
            self.tenants[name].jobs.accepted.append(job)
        for name in {name for name, _ in jobs}:
            self.on_jobs(self.tenants[name])

    def _write_receipts(self, store: Store) -> bool:
        if self._unwritten_receipts and self._write(store.add_receipts, self._unwritten_receipts):
            self._unwritten_receipts = []
        return not self._unwritten_receipts

    def _write(self, write: Callable[..., None], *arguments: Any) -> bool:
        """A full disk must not stop the queue from draining."""
        try:
            write(*arguments)
        except sqlite3.Error as error:
            self._log.warning("can't write to the state directory", cause=str(error))
            return False
        return True
