"""--udp-in: one datagram, one job."""

import asyncio
import socket
from contextlib import suppress
from typing import Any, Final

from agentd.intake import Intake
from agentd.jobs import Refused
from agentd.tenant import Tenant
from damcore.logs import Throttled
from damcore.net import addresses

_RECEIVE_BUFFER_BYTES: Final = 4 << 20


class _Datagrams(asyncio.DatagramProtocol):
    def __init__(self, intake: Intake, tenant: Tenant) -> None:
        self._intake = intake
        self._tenant = tenant
        self._log = Throttled()

    def datagram_received(self, data: bytes, addr: Any) -> None:
        try:
            job_id, _ = self._intake.offer(self._tenant, data)
        except Refused as refusal:
            self._drop(refusal)
            return
        if storage := self._intake.storage(self._tenant, job_id):
            storage.add_done_callback(lambda stored: self._drop(stored.result()))

    def _drop(self, refusal: Refused | None) -> None:
        if refusal is not None:
            self._tenant.dropped_datagrams += 1
            self._log.warning("dropped a datagram", agent=self._tenant.name, reason=str(refusal))


async def listen_for_datagrams(address: str, intake: Intake, tenant: Tenant) -> None:
    bound = addresses.bind("--udp-in", address, socket.SOCK_DGRAM)
    with suppress(OSError):
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
    loop = asyncio.get_running_loop()
    await loop.create_datagram_endpoint(lambda: _Datagrams(intake, tenant), sock=bound)
