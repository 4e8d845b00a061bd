"""Gives each simulated agent its policy, be it a real one or a baseline that knows too much."""

from collections.abc import Callable
from functools import partial

from damcore.agent import Agent
from damcore.parts import build_agent
from damcore.policies.base import Policy, PolicyContext
from damcore.policies.registry import load_policy
from damcore.scenario.plan import Plan
from damcore.v1.run_pb2 import RunSettings
from damq.simulation.maxweight import MaxWeight


def build_agents(plan: Plan, settings: RunSettings) -> dict[str, Agent]:
    if settings.policy == "maxweight":
        return _under_maxweight(plan, settings)
    policy = load_policy(settings.policy)
    return _build(plan, settings, lambda _, context: policy(context))


def _under_maxweight(plan: Plan, settings: RunSettings) -> dict[str, Agent]:
    from damq.simulation.matching import heaviest_matcher

    rates = [
        [rate for rate in agent.service if rate]
        for agent in plan.feasibility.rates.agents
        for _ in range(agent.table.count)
    ]
    scheduler = MaxWeight(rates, heaviest_matcher)
    agents = _build(plan, settings, scheduler.policy)
    scheduler.agents = list(agents.values())
    return agents


def _build(
    plan: Plan, settings: RunSettings, policy_of: Callable[[int, PolicyContext], Policy]
) -> dict[str, Agent]:
    servers = settings.constants.servers
    return {
        name: build_agent(settings, part, partial(policy_of, index), [True] * servers)
        for index, (name, part) in enumerate(plan.agents.items())
    }
