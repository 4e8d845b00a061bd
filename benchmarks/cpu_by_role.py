"""Where a cluster's CPU goes: milliseconds a slot in the clock, the servers and the agents.

    python -m benchmarks.cpu_by_role

Every cluster runs dam-live. Run nothing else meanwhile.
"""

from typing import Any

import psutil

import damq
from benchmarks.bench import THOUSAND


def crowd_of(agents: int) -> dict[str, Any]:
    """The servers and the load of `THOUSAND`, with the load split among this many agents."""
    scenario = damq.load_scenario(THOUSAND).model_dump(exclude_none=True)
    (table,) = scenario["agents"]
    table |= {"count": agents, "arrival_rate": table["arrival_rate"] * table["count"] / agents}
    return scenario


def usage(cluster: damq.LocalCluster, names: list[str]) -> tuple[float, float]:
    """The CPU seconds and the megabytes of the processes that host these members."""
    processes = [psutil.Process(cluster.pid(name)) for name in names]
    return (
        sum(sum(process.cpu_times()[:2]) for process in processes),
        sum(process.memory_info().rss for process in processes) / 1e6,
    )


def measure(agents: int, packing: int, slot_ms: float | None, slots: int) -> str:
    pace: dict[str, Any] = {"mode": "paced", "slot_ms": slot_ms} if slot_ms else {}
    scenario = damq.load_scenario(crowd_of(agents), slots=0, **pace)
    with damq.LocalCluster(scenario, agents_per_process=packing, durable=False) as cluster:
        status = cluster.advance(20)
        hosts = [f"a-{number}" for number in range(1, agents + 1, packing)]
        roles = [["clock"], [server.name for server in status.servers], hosts]
        before = [usage(cluster, names) for names in roles]
        cluster.advance(slots)
        after = [usage(cluster, names) for names in roles]
    costs = (
        f"{1000 * (new[0] - old[0]) / slots:.1f}" for old, new in zip(before, after, strict=True)
    )
    mode = f"paced, {slot_ms:g} ms" if slot_ms else "lockstep"
    sizes = f"{agents:,} | {agents // packing}"
    return f"| {sizes} | {mode} | {' | '.join(costs)} | {after[0][1]:.0f} |"


def main() -> None:
    print("| agents | in processes | mode | clock | servers | agents | the clock's MB |")
    print("|--:|--:|---|--:|--:|--:|--:|")
    for cluster in [
        (64, 1, 60, 300),
        (1000, 1000, None, 2000),
        (1000, 1000, 60, 300),
        (10_000, 5000, None, 600),
        (10_000, 5000, 200, 100),
    ]:
        print(measure(*cluster), flush=True)


if __name__ == "__main__":
    main()
