"""Measures dam-live under churn, change, a burst and little slack, in the simulator.

    python -m benchmarks.live_stress

It prints a Markdown table, and exits 1 if a target is missed.
"""

import sys
from collections.abc import Iterator
from typing import Any

from damcore.scenario.plan import Plan
from damq import load_scenario, simulate
from damq.simulation.simulator import Simulator

Figure = tuple[str, float, float | None]
"""What was measured, its value, and the most that it may be."""

BURST_JOBS = 10_000


def live(name: str, slots: int) -> dict[str, Any]:
    return load_scenario(name, policy="dam-live", slots=slots).model_dump(exclude_none=True)


def churn() -> Iterator[Figure]:
    scenario = live("churn2", 1_000_000)
    stays, renewed = simulate(scenario).agents
    yield "`churn2`: agent 1's mean queue", stays.mean_queue, 3
    yield "`churn2`: agent 2's jobs abandoned, %", 100 * renewed.abandoned / renewed.arrived, 1
    scenario["agents"][1]["renew"] = {"every_slots": 100}
    stays, _ = simulate(scenario, slots=300_000).agents
    yield "`churn2`, renewed every 100 slots: agent 1's mean queue", stays.mean_queue, 20


def change() -> Iterator[Figure]:
    for name, slots, target in [("pair2", 1_000_000, 50), ("hard4", 300_000, None)]:
        scenario = live(name, slots)
        for agent in scenario["agents"]:
            rates = agent["service_rates"]
            agent["service_rates"] = {"cycle": [rates, rates[::-1]], "every_slots": 50_000}
        what = f"`{name}`, rates reversed every 50,000 slots: mean queue"
        yield what, simulate(scenario).mean_queue, target


def burst() -> Iterator[Figure]:
    for name in ["pair2", "wide8"]:
        simulator = Simulator(Plan(load_scenario(live(name, 0))))
        first, *others = simulator.agents.values()
        simulator.advance(10_000)
        before = mean_queue_over(20_000, simulator, others)
        first.add_payload_jobs(BURST_JOBS)
        burst_slot, peak = simulator.slot, 0
        while simulator.slot < burst_slot + 300_000:
            simulator.advance(100)
            peak = max(peak, sum(agent.queue.length for agent in others))
            if first.queue.length < 20:
                break
        title = f"`{name}`, {BURST_JOBS:,} jobs at once"
        yield f"{title}: slots to drain", simulator.slot - burst_slot, 100_000
        yield f"{title}: the others' peak queue", peak, None
        simulator.advance(10_000)
        after = mean_queue_over(20_000, simulator, others)
        yield (
            f"{title}: the others' mean queue 10,000 slots on, over that before",
            after / before,
            2,
        )


def mean_queue_over(slots: int, simulator: Simulator, agents: list[Any]) -> float:
    area = sum(agent.queue.area for agent in agents)
    simulator.advance(slots)
    return (sum(agent.queue.area for agent in agents) - area) / slots


def little_slack() -> Iterator[Figure]:
    """Every server must be kept busy by a different agent, which is the hardest case."""
    for slackness in [0.15, 0.08, 0.04]:
        scenario = live("wide8", 1_000_000)
        scenario["policy"]["slackness"] = slackness
        for agent in scenario["agents"]:
            agent["arrival_rate"] = 4.2 / 8 / (1 + slackness)
        summary = simulate(scenario)
        title = f"`wide8` loaded to slackness {slackness}"
        assert summary.mean_queue_second_half is not None
        yield f"{title}: mean queue", summary.mean_queue, None
        yield f"{title}: mean queue, second half", summary.mean_queue_second_half, None


def main() -> int:
    print("| measure | result | target |\n|---|--:|--:|")
    misses = 0
    for measure in [churn, change, burst, little_slack]:
        for what, value, target in measure():
            missed = target is not None and value > target
            misses += missed
            result = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
            limit = "" if target is None else f"≤ {target:,}"
            print(f"| {what} | {result} | {limit}{' **missed**' * missed} |", flush=True)
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())
