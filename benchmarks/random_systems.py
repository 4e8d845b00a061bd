"""Random systems for judging a policy away from the paper's instances.

    python -m benchmarks.random_systems SEED > system.toml

Tune on `TUNING_SEEDS` only. `HELD_OUT_SEEDS` are for the figures in the docs.
"""

import sys
from random import Random
from typing import Any

import numpy as np
import tomli_w
from scipy.optimize import linprog

TUNING_SEEDS = range(1000)
HELD_OUT_SEEDS = range(1000, 1040)
SLOTS = 300_000


def random_system(seed: int) -> dict[str, Any]:
    """A scenario with 2 to 16 servers, 1 to 3 times as many agents and slackness 0.05 to 0.3."""
    random = Random(seed)
    servers = random.randint(2, 16)
    agents = random.randint(servers, 3 * servers)
    rates = [_service_rates(random, kind_of(seed), servers) for _ in range(agents)]
    demands = [random.uniform(0.1, 1) for _ in range(agents)]
    scale = _capacity(demands, rates) / (1 + random.uniform(0.05, 0.3))
    return {
        "slots": SLOTS,
        "seed": seed,
        "servers": [{"name": f"s{number}"} for number in range(1, servers + 1)],
        "agents": [
            {"name": f"a{number}", "arrival_rate": round(scale * demand, 6), "service_rates": row}
            for number, (demand, row) in enumerate(zip(demands, rates, strict=True), start=1)
        ],
    }


def kind_of(seed: int) -> str:
    """A fifth of the systems are sparse, a fifth slow and the rest plain."""
    return ("sparse", "slow", "plain", "plain", "plain")[seed % 5]


def _service_rates(random: Random, kind: str, servers: int) -> list[float]:
    low, high = (0.05, 0.25) if kind == "slow" else (0.1, 1.0)
    zero_share = 0.4 if kind == "sparse" else 0.0
    while True:
        row = [
            0.0 if random.random() < zero_share else round(random.uniform(low, high), 3)
            for _ in range(servers)
        ]
        if any(row):  # an agent that no server serves could have no load at all
            return row


def _capacity(demands: list[float], rates: list[list[float]]) -> float:
    """The greatest multiple of `demands` that time shares of the servers can carry."""
    agents, servers = len(rates), len(rates[0])
    of_agent = np.kron(np.eye(agents), np.ones(servers))
    of_server = np.kron(np.ones(agents), np.eye(servers))
    shares = np.vstack([of_agent, of_server, -of_agent * np.ravel(rates)])
    multiple = np.concatenate([np.zeros(agents + servers), demands])
    solution = linprog(
        [0.0] * (agents * servers) + [-1.0],
        A_ub=np.column_stack([shares, multiple]),
        b_ub=[1.0] * (agents + servers) + [0.0] * agents,
    )
    assert solution.fun is not None
    return -solution.fun


if __name__ == "__main__":
    print(tomli_w.dumps(random_system(int(sys.argv[1]))), end="")
