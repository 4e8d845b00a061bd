"""Golden runs. If one changes, every result that users have recorded changes with it."""

from hashlib import sha256

import pytest

from damq import load_scenario, simulate


@pytest.mark.parametrize(
    ("scenario", "policy", "arrived", "served", "digest"),
    [
        ("pair2", "dam-ucb", 32981, 32193, "dabe9299999b68073a6ab0792d3193d8"),
        ("pair2", "dam-k", 32981, 31683, "24c9a34c645048ab0e430a2472cd2e49"),
        ("pair2", "dam-fe", 32981, 26600, "1ba1aae8cf84f204934bd7d88f7e4cd2"),
        ("churn2", "dam-ucb", 32981, 20128, "ceb6a308afd27a39f7c7d91c2f7eb38a"),
        ("crowd64", "dam-ucb", 39018, 36874, "3a63c1df221f410beff410594c4730d1"),
        ("shifting3", "dam-ucb", 43920, 30553, "aa433cc8bc43e3d3261df966bb6aebe0"),
    ],
)
def test_golden_runs(scenario, policy, arrived, served, digest):
    run = simulate(scenario, policy=policy, slots=30_000, seed=1)
    assert (run.arrived, run.served, run.digest) == (arrived, served, digest)


def test_the_digest_hashes_arrivals_and_successes_slot_by_slot():
    lengths = {"slackness": 1, "check_slots": 1, "converge_slots": 1, "epoch_slots": 2}
    scenario = {
        "policy": lengths,
        "servers": [{"name": "s", "service_rate": 1}],
        "agents": [{"name": "a", "arrival_rate": {"cycle": [1, 0], "every_slots": 1}}],
    }
    bursts, arrivals, successes = b"", bytes([1, 0, 1, 0]), bytes([0, 0, 1, 1])
    parts = b"".join(sha256(part).digest() for part in (bursts, arrivals, successes))
    expected = sha256(b"a\0" + sha256(parts).digest()[:16]).hexdigest()[:32]
    assert simulate(scenario, slots=4).digest == expected


def test_the_order_of_the_agents_in_the_file_changes_nothing():
    data = load_scenario("hard4", slots=60_000).model_dump(exclude_none=True)
    data["servers"][0]["selection"] = "random"
    assert simulate({**data, "agents": data["agents"][::-1]}).digest == simulate(data).digest
