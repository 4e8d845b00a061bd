"""The paper's seven experiments, as scenarios."""

from typing import NamedTuple

from damcore.scenario.load import load_scenario
from damcore.scenario.schema import Scenario

DAM = ("dam-k", "dam-ucb", "dam-fe")
LEARNERS = ("dam-ucb", "dam-fe")
POLICIES = {
    "hard4": (*DAM, "adequa", "maxweight"),
    "wide8": (*DAM, "adequa", "maxweight"),
    "crowd64": (*DAM, "maxweight"),
    "shifting3": (*DAM, "adequa", "adequa-restart", "exp3p1", "maxweight"),
    "asymmetric4": (*DAM, "adequa", "exp3p1", "maxweight"),
    "churn2": DAM,
}
RENEWAL = "renewal"
EXPERIMENTS = (*POLICIES, RENEWAL)
RENEWAL_EXPONENTS = range(-19, 1)
SEEDS = 15
QUICK_SEEDS = 2


class Line(NamedTuple):
    """One policy in one experiment."""

    experiment: str
    policy: str
    renewal_exponent: int = 0
    """In the renewal sweep, the probability of renewal is 2 to this power."""

    def slots(self, quick: bool = False) -> int:
        if self.experiment == RENEWAL:
            return 100_000
        if self.policy == "maxweight":  # it is level from the start
            return 15_000 if quick else 150_000
        if quick and (self.policy not in DAM or self.experiment == "crowd64"):
            return 100_000
        # On asymmetric4, dam-fe levels off only after two million slots.
        return 4_000_000 if self.experiment == "asymmetric4" else 1_000_000

    def scenario(self, quick: bool = False) -> Scenario:
        if self.experiment != RENEWAL:
            return load_scenario(self.experiment, policy=self.policy, slots=self.slots(quick))
        tables = load_scenario("churn2").model_dump(exclude_none=True)
        tables["agents"][1]["renew"] = {"probability": 2.0**self.renewal_exponent}
        return load_scenario(tables, policy=self.policy, slots=self.slots(quick))


def lines_of(experiment: str) -> list[Line]:
    if experiment == RENEWAL:
        return [Line(RENEWAL, policy, power) for policy in LEARNERS for power in RENEWAL_EXPONENTS]
    return [Line(experiment, policy) for policy in POLICIES[experiment]]
