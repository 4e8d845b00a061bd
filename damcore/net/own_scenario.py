"""A member's own --scenario. It counts where the clock's scenario says nothing of the member."""

from functools import cached_property
from typing import TYPE_CHECKING

from damcore.v1.run_pb2 import AgentPart, ServerPart

if TYPE_CHECKING:
    from damcore.scenario.plan import Plan


class OwnScenario:
    def __init__(self, source: str) -> None:
        from damcore.scenario.load import load_scenario  # slow, and most members have none

        self._scenario = load_scenario(source)
        self.policy = self._scenario.policy.name

    def handler(self, server: str) -> str | None:
        return next((s.handler for s in self._scenario.servers if server in s.names()), None)

    def agent_part(self, given: AgentPart) -> AgentPart:
        if given.listed or given.name not in self._scenario.agent_names():
            return given
        part = self._plan.agents[given.name]
        part.key, part.joins_at_slot = given.key, max(part.joins_at_slot, given.joins_at_slot)
        return part

    def server_part(self, given: ServerPart) -> ServerPart:
        names = self._scenario.server_names()
        if given.rates or given.HasField("service_rate") or given.name not in names:
            return given
        part = self._plan.server_part(names.index(given.name))
        part.key = given.key
        return part

    @cached_property
    def _plan(self) -> "Plan":
        from damcore.scenario.plan import Feasibility, Plan
        from damcore.slackness import least_slackness_in_child

        return Plan(self._scenario, Feasibility(self._scenario, least_slackness_in_child))
