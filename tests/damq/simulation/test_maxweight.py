from itertools import permutations
from random import Random

import pytest

import damq
from damcore.scenario.plan import Plan
from damq.simulation.matching import heaviest_matcher
from damq.simulation.simulator import Simulator


def two_servers(*agents):
    tables = [{"name": f"a{number}", **agent} for number, agent in enumerate(agents)]
    scenario = {"slots": 2000, "servers": [{"name": "s", "count": 2}], "agents": tables}
    return scenario | {"policy": {"name": "maxweight", "slackness": 0.1}}


@pytest.mark.parametrize("seed", range(20))
def test_the_matching_is_the_heaviest_there_is(seed):
    random = Random(seed)
    rates = [[random.choice([0.0, random.random()]) for _ in range(3)] for _ in range(6)]
    agents = sorted(random.sample(range(6), random.randint(1, 5)))
    backlogs = [random.randint(1, 9) for _ in agents]

    def weight(servers):
        triples = zip(agents, backlogs, servers, strict=True)
        return sum(backlog * rates[agent][s] for agent, backlog, s in triples if s >= 0)

    chosen = heaviest_matcher(rates)(agents, backlogs)
    taken = [server for server in chosen if server >= 0]
    assert len(set(taken)) == len(taken)
    choices = permutations([0, 1, 2] + [-1] * len(agents), len(agents))
    assert weight(chosen) == pytest.approx(max(map(weight, choices)))


def test_a_job_is_scheduled_in_the_slot_it_arrives():
    summary = damq.simulate(two_servers({"arrival_rate": 0.5, "service_rates": [0.0, 1.0]}))
    assert summary.served > 900
    assert summary.mean_queue == 0


def test_it_follows_rates_that_change():
    swapping = {"cycle": [[1.0, 0.0], [0.0, 1.0]], "every_slots": 100}
    summary = damq.simulate(two_servers({"arrival_rate": 1.0, "service_rates": swapping}))
    assert (summary.served, summary.mean_queue) == (2000, 0)


def test_agents_may_come_go_and_be_renewed():
    sure = {"arrival_rate": 1.0, "service_rates": [1.0, 1.0]}
    early, late = sure | {"leaves_after_slot": 700}, sure | {"joins_at_slot": 701}
    summary = damq.simulate(two_servers(early, late, sure | {"renew": {"every_slots": 50}}))
    assert [agent.served for agent in summary.agents] == [700, 1300, 2000]


def test_how_the_run_is_cut_into_steps_changes_nothing():
    plan = Plan(damq.load_scenario("crowd64", policy="maxweight", slots=1500))
    whole, stepped = Simulator(plan), Simulator(plan)
    whole.advance(1500)
    while not stepped.finished:
        stepped.advance(7)
    assert stepped.status().agents == whole.status().agents
