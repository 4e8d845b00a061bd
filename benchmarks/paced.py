"""The shortest paced slot that holds: the one at which under 1% of agent-slots are missed.

    python -m benchmarks.paced [CLUSTER ...]

Each cluster runs dam-live, which bids anew in every slot. Its one-slot lockstep round is timed
first, and then slots of several times that length are tried. Run nothing else meanwhile.
"""

import sys
from typing import Any

import damq
from benchmarks.bench import THOUSAND

CLUSTERS = {
    "pair2": ("pair2", 1),
    "wide8": ("wide8", 1),
    "crowd64": ("crowd64", 1),
    "crowd64-packed": ("crowd64", 64),
    "thousand-packed": (THOUSAND, 1000),
}
_ROUNDS_PER_SLOT = (1.5, 2, 3, 4, 6, 10, 16, 24, 40)
_TRIAL_SECONDS = 8


def trial(name: str, slots: int, **overrides: Any) -> damq.Summary:
    scenario, packing = CLUSTERS[name]
    overrides |= {"policy": "dam-live", "slots": slots}
    with damq.LocalCluster(
        scenario, agents_per_process=packing, durable=False, **overrides
    ) as cluster:
        return cluster.run()


def search(name: str) -> None:
    round_ms = 1000 / trial(name, 1000).slots_per_second
    print(f"{name}: a lockstep round takes {round_ms:.2f} ms", flush=True)
    for rounds in _ROUNDS_PER_SLOT:
        slot_ms = rounds * round_ms
        summary = trial(name, int(_TRIAL_SECONDS * 1000 / slot_ms), mode="paced", slot_ms=slot_ms)
        missed = summary.missed_slots / (summary.slots * len(summary.agents))
        served = summary.served / summary.arrived
        print(f"  {rounds:g} rounds, {slot_ms:.1f} ms: {missed:.2%} missed, {served:.1%} served")
        if missed < 0.01 and served > 0.9 and rounds >= 3:
            return


if __name__ == "__main__":
    for name in sys.argv[1:] or CLUSTERS:
        search(name)
