"""`LocalCluster` for asyncio. Its calls wait in a thread, so the caller's loop runs on."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from damq.cluster.local import LocalCluster
from damq.status import Status

_P = ParamSpec("_P")
_R = TypeVar("_R")


def _in_thread(
    method: Callable[Concatenate[LocalCluster, _P], _R],
) -> Callable[Concatenate["AsyncLocalCluster", _P], Coroutine[Any, Any, _R]]:
    @wraps(method)
    async def call(self: "AsyncLocalCluster", /, *arguments: _P.args, **options: _P.kwargs) -> _R:
        return await asyncio.to_thread(method, self.sync, *arguments, **options)

    return call


class AsyncLocalCluster:
    """What `async with LocalCluster(...)` gives, and `LocalCluster.aio`."""

    def __init__(self, sync: LocalCluster) -> None:
        self.sync = sync
        self.scenario = sync.scenario
        self.address, self.pid = sync.address, sync.pid
        self.logs, self.failures, self.deliveries = sync.logs, sync.failures, sync.deliveries

    async def start(self) -> Self:
        starting = asyncio.ensure_future(asyncio.to_thread(self.sync.start))
        try:
            await asyncio.shield(starting)
        except asyncio.CancelledError:
            # The thread can't be cancelled, and would leave its daemons running.
            await asyncio.wait([starting])
            await self.stop()
            raise
        return self

    async def watch(self, interval: float = 0.2) -> AsyncIterator[Status]:
        statuses = self.sync.watch(interval)
        while status := await asyncio.to_thread(next, statuses, None):
            yield status

    stop = _in_thread(LocalCluster.stop)
    advance = _in_thread(LocalCluster.advance)
    run = _in_thread(LocalCluster.run)
    resume = _in_thread(LocalCluster.resume)
    pause = _in_thread(LocalCluster.pause)
    status = _in_thread(LocalCluster.status)
    summary = _in_thread(LocalCluster.summary)
    wait_until = _in_thread(LocalCluster.wait_until)
    submit = _in_thread(LocalCluster.submit)
    add_agent = _in_thread(LocalCluster.add_agent)
    kill = _in_thread(LocalCluster.kill)
    terminate = _in_thread(LocalCluster.terminate)
    restart = _in_thread(LocalCluster.restart)
