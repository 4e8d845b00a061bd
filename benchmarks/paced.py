"""The shortest paced slot that holds: the one at which under 1% of agent-slots are missed.

    python -m benchmarks.paced [CLUSTER ...]

Each cluster runs dam-live, which bids anew in every slot. Its one-slot lockstep round is timed
first, and then slots of several times that length are tried. Each figure is the median of
three trials. Run nothing else meanwhile.
"""

import sys
from statistics import median
from typing import Any

import psutil

import damq
from benchmarks.bench import THOUSAND

CLUSTERS = {
    "pair2": ("pair2", 1),
    "wide8": ("wide8", 1),
    "crowd64": ("crowd64", 1),
    "crowd64-packed": ("crowd64", 64),
    "thousand-packed": (THOUSAND, 1000),
}
_ROUNDS_PER_SLOT = (2, 3, 5, 8, 12, 18, 27)
_TRIALS = 3
_TRIAL_SECONDS = 6


def trial(name: str, slots: int, **overrides: Any) -> damq.Summary:
    scenario, packing = CLUSTERS[name]
    overrides |= {"policy": "dam-live", "slots": slots}
    with damq.LocalCluster(
        scenario, agents_per_process=packing, durable=False, **overrides
    ) as cluster:
        return cluster.run()


def paced_shares(name: str, slot_ms: float) -> tuple[float, float]:
    """The shares of agent-slots missed and of jobs served."""
    summary = trial(name, int(_TRIAL_SECONDS * 1000 / slot_ms), mode="paced", slot_ms=slot_ms)
    agent_slots = summary.slots * len(summary.agents)
    return summary.missed_slots / agent_slots, summary.served / summary.arrived


def search(name: str) -> None:
    round_ms = median(1000 / trial(name, 1000).slots_per_second for _ in range(_TRIALS))
    print(f"{name}: a lockstep round takes {round_ms:.2f} ms", flush=True)
    for rounds in _ROUNDS_PER_SLOT:
        slot_ms = rounds * round_ms
        psutil.cpu_times_percent()
        missed, served = zip(*(paced_shares(name, slot_ms) for _ in range(_TRIALS)), strict=True)
        print(
            f"  {rounds:g} rounds, {slot_ms:.1f} ms: {median(missed):.2%} missed "
            f"({max(missed):.2%} at worst), {median(served):.1%} served; "
            f"the hypervisor took {psutil.cpu_times_percent().steal:.0f}% of the time",
            flush=True,
        )
        # Idle agents miss no slot, so a crowd can miss few and still fall behind.
        if median(missed) < 0.01 and median(served) > 0.9 and rounds >= 3:
            return


if __name__ == "__main__":
    for name in sys.argv[1:] or CLUSTERS:
        search(name)
