"""`dam-live`: DAM's auction, run without epochs.

Short queues act fast and loosely. As a queue grows, its auction gets slower and more exact.
"""

from math import log, sqrt
from typing import Any, Final

from damcore.policies.base import (
    MAX_QUEUE,
    NO_SERVER,
    UNTIL_ARRIVAL,
    Policy,
    PolicyContext,
    Request,
)
from damcore.policies.samples import RateSamples
from damcore.schedule import FOREVER

_PROBE_BID: Final = 2.0 * MAX_QUEUE


class DamLive(Policy):
    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._samples = RateSamples(context.constants.servers)
        self._prices = [0.0] * context.constants.servers
        self._faded_slot = context.joined_slot
        self._busy_slots = 0
        self._backlog = 0
        self._server = NO_SERVER
        self._probed = NO_SERVER
        self._bid = 0.0
        self._evidence = 0.0

    def request(self, slot: int, queue: int, arrivals: int) -> Request:
        backlog = self._backlog = queue + arrivals
        if not backlog:
            return UNTIL_ARRIVAL
        reachable = [server for server, up in enumerate(self.context.servers_up) if up]
        if not reachable:
            return Request.nothing(FOREVER)
        random = self.context.random
        scale = 1 + backlog / 5
        fade = (1 - 0.0057 / scale**0.4) * (1 - 0.0057) ** max(0, slot - self._faded_slot - 1)
        self._prices = [price * fade for price in self._prices]
        self._faded_slot = slot
        self._busy_slots += 1
        self._probed = NO_SERVER
        if random.random() < min(0.37, 1.8 / sqrt(self._busy_slots)) * min(1.0, backlog / 4):
            self._probed = reachable[int(random.random() * len(reachable))]
            if self._server in reachable and random.random() < 0.3:
                self._probed = self._server
            return Request(self._probed, _PROBE_BID * (1 + random.random()), slot)
        choice, best, second = NO_SERVER, 0.0, 0.0
        for server in reachable:
            weight = self._hope(server) * backlog
            surplus = weight - self._prices[server]
            if server == self._server:
                surplus += weight * 0.65 / scale**0.9
            if choice == NO_SERVER or surplus > best:
                choice, best, second = server, surplus, max(second, best)
            else:
                second = max(second, surplus)
        if choice != self._server:
            self._server, self._evidence = choice, 0.0
        weight = self._hope(choice) * backlog
        bid = min(weight, max(weight - second, 0.0) + 0.058 * weight / scale**0.09)
        self._bid = bid * (1 - 1e-9 * random.random())
        return Request(choice, self._bid, slot)

    def observe(self, first_slot: int, successes: bytes) -> None:
        server = self._server
        if self._probed != NO_SERVER:
            self._samples.add(self._probed, successes)
        elif successes[0]:
            self._evidence = 0.0
            self._prices[server] = min(self._prices[server], self._bid)
        else:
            self._evidence -= log(1 - 0.97 * self._mean(server))
            if self._evidence > 1.6 + 0.86 * log(1 + self._backlog):
                self._prices[server] = max(self._prices[server], 1.034 * self._bid)
                self._server, self._evidence = NO_SERVER, 0.0

    def _mean(self, server: int) -> float:
        count = self._samples.counts[server]
        return (self._samples.mean(server) * count + 1) / (count + 2) if count else 0.5

    def _hope(self, server: int) -> float:
        count = self._samples.counts[server]
        if not count:
            return 1.0
        mean = self._mean(server)
        return min(1.0, mean + 0.3 * sqrt(log(2 + self._backlog) * mean * (1 - mean) / (count + 1)))

    def estimated_rates(self) -> list[float | None]:
        return self._samples.means()

    def sample_counts(self) -> list[int]:
        return list(self._samples.counts)

    def save(self) -> dict[str, Any]:
        return self._samples.save()

    def restore(self, saved: dict[str, Any]) -> None:
        self._samples.restore(saved)
