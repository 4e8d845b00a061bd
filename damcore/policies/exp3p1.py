"""EXP3.P.1 (Auer, Cesa-Bianchi, Freund and Schapire, 2002) as a queueing policy.

Each agent is an adversarial bandit over the servers, and bids the age of its oldest job. It plays
only while it has a job, in phases that double in length and start from equal weights.
"""

from math import exp, log, sqrt
from typing import Final

from damcore.policies.ages import JobAges
from damcore.policies.base import NO_SERVER, UNTIL_ARRIVAL, Policy, PolicyContext, Request

_RISK: Final = 0.05  # d


def first_phase(servers: int) -> int:
    phase = 0
    while _phase_risk(phase) < servers * (1 << phase) * exp(-servers * (1 << phase)):
        phase += 1
    return phase


def _phase_risk(phase: int) -> float:
    return _RISK / ((phase + 1) * (phase + 2))


class Exp3P1(Policy):
    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._servers = context.constants.servers
        self._random = context.random.random
        self._ages = JobAges()
        self._pick = NO_SERVER
        self.chances = [0.0] * self._servers
        """p_k in the latest play; 0 for a server that was down."""
        self._begin_phase(first_phase(self._servers))

    def request(self, slot: int, queue: int, arrivals: int) -> Request:
        age = self._ages.oldest(slot, queue, arrivals)
        if not queue + arrivals:
            return UNTIL_ARRIVAL
        self._weigh_servers()
        self._pick = NO_SERVER
        left: float = self._random()
        for server, chance in enumerate(self.chances):
            if chance > 0.0 and left >= 0.0:
                self._pick = server
                left -= chance
        return Request(self._pick, float(age), slot)

    def observe(self, first_slot: int, successes: bytes) -> None:
        step = self._exploration / (3 * self._servers)
        for server, chance in enumerate(self.chances):
            if chance > 0.0:
                reward = 1.0 if server == self._pick and successes[0] else 0.0
                self._log_weights[server] += step * (reward + self._optimism) / chance
        self._plays_left -= 1
        if not self._plays_left:
            self._begin_phase(self._phase + 1)

    def _begin_phase(self, phase: int) -> None:
        servers, plays = self._servers, 1 << phase  # K, T
        self._phase = phase  # r
        self._plays_left = plays
        self._log_weights = [0.0] * servers  # ln v_k
        self._exploration = min(0.6, 2 * sqrt(0.6 * servers * log(servers) / plays))  # γ
        alpha = 2 * sqrt(log(servers * plays / _phase_risk(phase)))
        self._optimism = alpha / sqrt(servers * plays)

    def _weigh_servers(self) -> None:
        """Set p_k = (1−γ)·v_k/Σv + γ/K, over the servers that are up."""
        up, chances = self.context.servers_up, self.chances
        reachable, greatest, total = 0, 0.0, 0.0
        for server, log_weight in enumerate(self._log_weights):
            if up[server]:
                reachable += 1
                greatest = log_weight if log_weight > greatest else greatest
        for server, log_weight in enumerate(self._log_weights):
            weight = exp(log_weight - greatest) if up[server] else 0.0
            chances[server] = weight
            total += weight
        for server, weight in enumerate(chances):
            if up[server]:
                share = (1 - self._exploration) * weight / total
                chances[server] = share + self._exploration / reachable
