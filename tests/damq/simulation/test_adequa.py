from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import minimize

import damq
from damcore.scenario.plan import Plan
from damq.simulation.adequa import pairing
from damq.simulation.shares import split_into_matchings, time_shares
from damq.simulation.simulator import Simulator


def symmetric(arrival_rates, service_rates, policy="adequa"):
    return {
        "policy": {"name": policy},
        "servers": [{"name": f"s{k}", "service_rate": mu} for k, mu in enumerate(service_rates)],
        "agents": [{"name": f"a{i}", "arrival_rate": rate} for i, rate in enumerate(arrival_rates)],
    }


def run(scenario, slots):
    simulator = Simulator(Plan(damq.load_scenario(scenario)))
    simulator.advance(slots)
    return simulator


def test_time_shares_match_the_worked_example():
    arrival = np.array([0.45, 0.35, 0.25, 0.15])
    first_row = time_shares(arrival, 2.1 * arrival)[0]
    assert first_row == pytest.approx([0.464, 0.321, 0.179, 0.036], abs=5e-4)


@pytest.mark.parametrize("seed", range(8))
def test_the_dual_finds_what_solving_for_the_shares_themselves_finds(seed):
    random = np.random.default_rng(seed)
    service, agents = random.uniform(0.1, 1, 4), 3 + seed % 2
    arrival = random.permutation(service)[:agents] * random.uniform(0.6, 0.98)

    def grid(x):
        return x[:-1].reshape(4, 4)

    direct = minimize(
        lambda x: -np.log(x[-1]) + x[:-1] @ x[:-1] / 8,
        np.append(np.full(16, 0.25), 0.001),
        method="SLSQP",
        bounds=[(0, 1)] * 16 + [(1e-6, 1)],
        constraints=[
            {"type": "eq", "fun": lambda x: np.append(grid(x).sum(0), grid(x).sum(1)[1:]) - 1},
            {"type": "ineq", "fun": lambda x: grid(x)[:agents] @ service - arrival - x[-1]},
        ],
        tol=1e-12,
    )
    assert time_shares(arrival, service) == pytest.approx(grid(direct.x), abs=2e-3)


def test_without_a_margin_each_agent_keeps_to_its_own_server():
    assert (time_shares(np.array([0.1, 0.9]), np.array([0.8, 0.8])) == np.eye(2)).all()


def test_the_lottery_gives_the_shares_with_the_cheapest_matching_first():
    arrival, costs = np.array([0.45, 0.35, 0.25, 0.15]), np.random.default_rng(1).random((4, 4))
    shares = time_shares(arrival, 2.1 * arrival)
    thresholds, matchings = split_into_matchings(shares, costs)
    weights = np.diff([0, *thresholds, 1])
    given = sum(w * np.eye(4)[matching] for w, matching in zip(weights, matchings, strict=True))
    assert given == pytest.approx(shares, abs=1e-3)
    prices = [costs[range(4), matching].sum() for matching in matchings]
    assert prices == sorted(prices)


@pytest.mark.parametrize("agents", range(1, 9))
def test_the_tournament_pairs_every_two_agents_once(agents):
    seats, met = agents + agents % 2, []
    for round_ in range(seats - 1):
        pairs = {}
        for agent in range(agents):
            partner, number = pairing(agent, agents, round_)
            pair = tuple(sorted((agent, partner)))
            assert pairs.setdefault(number, pair) == pair
        assert sorted(pairs) == list(range(seats // 2))
        met += pairs.values()
    assert sorted(met) == list(combinations(range(seats), 2))


def test_agents_learn_every_rate_also_with_fewer_servers_than_agents():
    simulator = run(symmetric([0.5, 0.3, 0.2], [0.9, 0.7]), 40_000)
    arrival, service = simulator.agents["a0"].policy.estimates(40_000)
    assert arrival == pytest.approx([0.5, 0.3, 0.2], abs=0.12)
    assert service == pytest.approx([0.9, 0.7, 0.0], abs=0.03)


def test_agents_share_out_servers_when_no_fixed_matching_would_do():
    simulator = run(symmetric([0.35, 0.35], [1.0, 0.1]), 20_000)
    assert sum(agent.queue.length for agent in simulator.agents.values()) < 200


@pytest.mark.parametrize(("policy", "forgets"), [("adequa", False), ("adequa-restart", True)])
def test_only_the_restarting_kind_forgets_when_a_rate_changes(policy, forgets):
    cycle = {"cycle": [0.6, 0.6, 0.5], "every_slots": 500}
    simulator = run(symmetric([cycle, 0.3], [0.9, 0.7], policy), 0)
    samples = []
    for slots in (490, 20, 510):
        simulator.advance(slots)
        samples.append(sum(simulator.agents["a0"].policy.sample_counts()))
    assert samples[0] < samples[1]
    assert (samples[2] <= 20) == forgets


def test_how_the_run_is_cut_into_steps_changes_nothing():
    scenario = symmetric([0.1, 0.05], [0.9, 0.7])
    stepped = run(scenario, 0)
    for _ in range(100):
        stepped.advance(7)
    assert stepped.status().agents == run(scenario, 700).status().agents


def test_a_system_too_large_to_plan_for_is_refused():
    with pytest.raises(damq.InputError, match="at most 256 agents"):
        run(symmetric([0.001] * 257, [0.9]), 1)
