"""The different systems that a scenario passes through as rates cycle and agents come and go."""

from collections.abc import Iterator
from itertools import islice, pairwise
from math import lcm
from typing import NamedTuple

from damcore.scenario.rates import AgentRates
from damcore.schedule import FOREVER, Schedule

MAX_PHASES = 256
"""Past this many, one phase with every agent present and every rate at its worst stands in."""


class Demand(NamedTuple):
    """Alike agents within a phase."""

    agents: int
    arrival_rate: float
    service_rates: tuple[float, ...]


Phase = tuple[Demand, ...]


def distinct_phases(agents: list[AgentRates]) -> list[Phase]:
    """Every rate must be given."""
    slots = list(islice(_phase_starts(agents), MAX_PHASES + 1))
    if len(slots) > MAX_PHASES:
        return [tuple(_worst_demand(agent) for agent in agents)]
    phases = (tuple(_demand(agent, slot) for agent in _present(agents, slot)) for slot in slots)
    return list(dict.fromkeys(phases))


def plainly_allows(phase: Phase, slackness: float) -> bool:
    """Whether a greedy sharing reaches this slackness, which spares loading a solver."""
    free = [1.0] * (len(phase[0].service_rates) if phase else 0)
    for agents, arrival_rate, rates in sorted(phase, key=lambda demand: -demand.arrival_rate):
        need, time_left = (1 + slackness) * arrival_rate, 1.0
        for server in sorted(range(len(rates)), key=lambda server: -rates[server]):
            if need > 0 and rates[server] > 0:
                share = min(need / rates[server], time_left, free[server] / agents)
                free[server] -= share * agents
                time_left -= share
                need -= share * rates[server]
        if need > 1e-12:
            return False
    return True


def _phase_starts(agents: list[AgentRates]) -> Iterator[int]:
    changes = {1, FOREVER} | {agent.table.joins_at_slot for agent in agents}
    changes |= {(agent.table.leaves_after_slot or 0) + 1 for agent in agents}
    for start, end in pairwise(sorted(changes)):
        cycles = [
            rate
            for agent in _present(agents, start)
            for rate in (agent.arrival, *agent.service)
            if rate and rate.period
        ]
        end = min(end, start + lcm(*{cycle.period for cycle in cycles}))
        slot = start
        while slot < end:
            yield slot
            slot = min((cycle.steady_through(slot) for cycle in cycles), default=FOREVER) + 1


def _present(agents: list[AgentRates], slot: int) -> list[AgentRates]:
    return [
        agent
        for agent in agents
        if agent.table.joins_at_slot <= slot <= (agent.table.leaves_after_slot or FOREVER)
    ]


def _service(agent: AgentRates) -> list[Schedule]:
    return [rate for rate in agent.service if rate]


def _demand(agent: AgentRates, slot: int) -> Demand:
    return Demand(agent.table.count, agent.load(slot), tuple(r.at(slot) for r in _service(agent)))


def _worst_demand(agent: AgentRates) -> Demand:
    load = max(agent.load(slot) for slot in (agent.arrival.starts if agent.arrival else [1]))
    return Demand(agent.table.count, load, tuple(min(rate.values) for rate in _service(agent)))
