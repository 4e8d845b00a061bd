"""dam-live's queues in short seeded runs. benchmarks/live_*.py make the long ones."""

import pytest

from damcore.scenario.plan import Plan
from damq import load_scenario, simulate
from damq.simulation.simulator import Simulator


def live(name, slots):
    return load_scenario(name, policy="dam-live", slots=slots).model_dump(exclude_none=True)


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("hard4", 16),
        ("wide8", 35),
        ("crowd64", 3.5),
        ("shifting3", 14),
        ("asymmetric4", 21),
        ("pair2", 1),
    ],
)
def test_queues_are_short_on_the_papers_instances(name, most):
    assert simulate(live(name, 12_000)).mean_queue <= most


def test_newcomers_neither_starve_nor_crowd_out_an_agent_that_stays():
    scenario = live("churn2", 15_000)
    stays, renewed = simulate(scenario).agents
    assert stays.mean_queue <= 3
    assert renewed.abandoned < 0.01 * renewed.arrived
    scenario["agents"][1]["renew"] = {"every_slots": 100}
    assert simulate(scenario).agents[0].mean_queue <= 20


def test_it_follows_rates_that_swap():
    scenario = live("pair2", 20_000)
    for agent in scenario["agents"]:
        rates = agent["service_rates"]
        agent["service_rates"] = {"cycle": [rates, rates[::-1]], "every_slots": 5000}
    assert simulate(scenario).mean_queue <= 5


def test_a_burst_drains_and_the_other_agent_recovers():
    simulator = Simulator(Plan(load_scenario(live("pair2", 0))))
    simulator.advance(1000)
    simulator.agents["a1"].add_payload_jobs(2000)
    simulator.advance(1000)
    assert simulator.agents["a1"].queue.length > 1500
    simulator.advance(14_000)
    assert all(agent.queue.length < 15 for agent in simulator.agents.values())


def test_a_thousand_light_agents_are_served():
    rates = [0.5 + server / 30 for server in range(16)]
    scenario = {
        "servers": [{"name": "s", "count": 16}],
        "agents": [{"name": "a", "count": 1000, "arrival_rate": 0.008, "service_rates": rates}],
    }
    summary = simulate(scenario, policy="dam-live", slots=1000)
    assert summary.served > 0.95 * summary.arrived
