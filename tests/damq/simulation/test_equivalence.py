"""Leases and windows are only a saving: on random scenarios they change no result."""

from collections import Counter
from dataclasses import replace
from random import Random

import pytest

from damcore.scenario.load import load_scenario
from damcore.scenario.plan import Plan
from damq.simulation.simulator import Simulator, simulate
from damq.summary import summarize
from tests.damq.simulation import reference

SLOT_MS = 20


class RandomScenario:
    """A small system with short epochs, in which each feature of the format is likely."""

    def __init__(self, seed, folder):
        self.random = random = Random(seed)
        self.folder, self.bursts, self.gates = folder, {}, {}
        self.slots = random.randint(900, 2200)  # often past a block of draws
        converge = random.randint(5, 60)
        servers = [self.server(f"s{index}") for index in range(random.randint(1, 3))]
        self.data = {
            "seed": seed,
            "slots": self.slots,
            "clock": {"slot_ms": SLOT_MS},
            "policy": {
                "name": ["dam-ucb", "dam-k", "dam-fe"][seed % 3],
                "constants": random.choice(["tuned", "tuned", "theory"]),
                "slackness": random.choice([0.3, 1.0]),
                "min_rate": random.choice([0.1, 0.6]),
                "check_slots": random.randint(1, 6),
                "converge_slots": converge,
                "epoch_slots": converge + random.randint(1, 150),
            },
            "servers": servers,
            "agents": [self.agent(f"a{n}", len(servers)) for n in range(random.randint(1, 5))],
        }

    def sometimes(self):
        return self.random.random() < 0.3

    def rate(self):
        return self.random.choice([0.0, 1.0]) if self.sometimes() else self.random.random()

    def steady_or_cycling(self, draw):
        if not self.sometimes():
            return draw()
        return {"cycle": [draw(), draw(), draw()], "every_slots": self.random.randint(1, 300)}

    def write(self, name, lines):
        path = self.folder / f"{name}.csv"
        path.write_text("\n".join(lines))
        return {"file": str(path)}

    def server(self, name):
        random = self.random
        rules = ["highest-bid", "highest-bid", "random", "collision"]
        table = {"name": name, "selection": random.choice(rules)}
        if self.sometimes():
            table["primary_user"] = {"arrives": random.random() / 2, "leaves": self.rate()}
        if self.sometimes():
            gate = self.gates[name] = [int(random.random() < 0.8) for _ in range(37)]
            rows = [f"{slot},{is_open}" for slot, is_open in enumerate(gate)]
            table["trace"] = self.write(name, [f"slot,{name}", *rows])
        return table

    def agent(self, name, servers):
        random = self.random
        table = {
            "name": name,
            "arrival_rate": self.steady_or_cycling(lambda: self.rate() / random.choice([1, 4])),
            "service_rates": self.steady_or_cycling(lambda: [self.rate() for _ in range(servers)]),
        }
        if self.sometimes():
            table["joins_at_slot"] = random.randint(1, self.slots // 2)
        if self.sometimes():
            table["leaves_after_slot"] = random.randint(self.slots // 2, self.slots)
        if self.sometimes():
            table["renew"] = {"probability": random.choice([0.3, 1.0])}
            if self.sometimes():
                table["renew"]["every_slots"] = random.randint(1, 500)
        if self.sometimes():
            slots = [1, *random.choices(random.sample(range(1, self.slots), 30), k=100)]
            self.bursts[name] = Counter(slots)
            times = [f"{(slot - 1) * SLOT_MS / 1000:.3f}" for slot in slots]
            table["arrival_trace"] = self.write(name, ["Time", *times])
        return table

    def add_a_k7_server(self):
        rows = [
            f"2024-05-01 10:00:{second:02},{agent['name']},hub,11,{self.rate():.2f}"
            for second in range(9)
            for agent in self.data["agents"]
        ]
        trace = self.write("k7", ["{}", "datetime,src,dst,channel,pdr", *rows])
        self.data["servers"][0]["trace"] = {**trace, "receiver": "hub", "channel": 11}


def timeless(summary):
    return replace(summary, slots_per_second=0)


@pytest.mark.parametrize("seed", range(90))
def test_the_simulator_equals_a_plain_loop(seed, tmp_path):
    scenario = RandomScenario(seed, tmp_path)
    summary, slots = simulate(scenario.data), scenario.slots
    plain = reference.run(scenario.data, scenario.bursts, scenario.gates)
    for found, expected in zip(summary.agents, plain, strict=True):
        assert (found.arrived, found.served) == (expected.arrived, expected.served)
        assert (found.queued, found.abandoned) == (expected.queue, expected.abandoned)
        assert found.arrived == expected.served + found.queued + found.abandoned
        assert found.mean_queue == sum(expected.lengths) / slots
        assert found.sample_counts == [len(samples) for samples in expected.samples]
        assert found.estimated_rates == [sum(s) / len(s) if s else None for s in expected.samples]
    late_area = sum(sum(agent.lengths[slots // 2 :]) for agent in plain)
    assert summary.mean_queue_second_half == late_area / (slots - slots // 2)
    weighted_area = sum(agent.weighted_area for agent in plain)
    assert summary.mean_weighted_queue == pytest.approx(weighted_area / slots)


@pytest.mark.parametrize("seed", range(100, 145))
def test_the_window_cap_changes_nothing(seed, tmp_path):
    scenario = RandomScenario(seed, tmp_path)
    if scenario.sometimes():
        scenario.add_a_k7_server()
    whole = timeless(simulate(scenario.data))
    for window_slots in (1, scenario.random.randint(2, 200)):
        assert timeless(simulate(scenario.data, window_slots=window_slots)) == whole


@pytest.mark.parametrize("seed", range(200, 215))
def test_pauses_change_nothing_and_every_job_is_accounted_for_at_each(seed, tmp_path):
    scenario = RandomScenario(seed, tmp_path)
    simulator = Simulator(Plan(load_scenario(scenario.data)))
    while not simulator.finished:
        simulator.advance(scenario.random.randint(1, 100))
        for agent in simulator.status().agents:
            assert agent.arrived == agent.served + agent.queued + agent.abandoned
            assert min(agent.served, agent.queued, agent.abandoned) >= 0
    assert timeless(summarize(simulator.status())) == timeless(simulate(scenario.data))
