"""What each member can learn from the wire, even in a run with faults."""

import struct
from collections import defaultdict

import pytest

from damcore.v1.auction_pb2 import CompeteRequest, CompeteResponse
from damcore.v1.clock_pb2 import JoinResponse
from tests.faults.cluster import Cluster

MODES = pytest.mark.parametrize("mode", ["lockstep", "paced"])
AGENTS = ["agent-one", "agent-two"]
SERVERS = ["server-one", "server-two"]
ARRIVAL_RATES = dict(zip(AGENTS, [0.512345, 0.423456], strict=True))
SERVICE_RATES = dict(zip(AGENTS, [[0.912345, 0.634567], [0.845678, 0.756789]], strict=True))
SEED = 0x1234_5678_9ABC
EPOCHS = {
    "slackness": 0.2,
    "min_rate": 0.1,
    "check_slots": 2,
    "converge_slots": 8,
    "epoch_slots": 24,
}


def double(value):
    return struct.pack("<d", value)


@pytest.fixture(scope="module", params=["lockstep dam-ucb", "lockstep dam-live", "paced dam-live"])
def heard(request):
    """Host to the messages that it was sent, in a run with jobs in which everyone restarts."""
    mode, policy = request.param.split()
    scenario = {
        "seed": SEED,
        "policy": {"name": policy, **EPOCHS},
        "clock": {"mode": mode, "slot_ms": 100, "window_slots": 8},
        "servers": [{"name": name} for name in SERVERS],
        "agents": [
            {"name": a, "arrival_rate": ARRIVAL_RATES[a], "service_rates": SERVICE_RATES[a]}
            for a in AGENTS
        ],
    }
    cluster = Cluster(scenario)
    wire = cluster.record()
    cluster.start()
    for host in reversed(cluster.hosts):
        for agent in AGENTS:
            cluster.processes[agent].submit(agent)
        cluster.world.run(3)
        cluster.processes[host].kill()
        cluster.processes[host] = cluster.launch(host, {})
    cluster.world.run(3)
    heard = defaultdict(list)
    for _, receiver, message in wire:
        heard[receiver].append(message)
    return heard


def bytes_of(messages):
    return b"|".join(message.SerializeToString() for message in messages)


def bids_in(messages):
    return [bid for m in messages if isinstance(m, CompeteRequest) for bid in m.bids]


def welcomes_in(messages):
    return [m.welcome for m in messages if isinstance(m, JoinResponse) and m.HasField("welcome")]


def test_a_bid_and_its_payload_reach_its_server_and_nobody_else(heard):
    for server in SERVERS:
        bids = bids_in(heard[server])
        secrets = {double(bid.value) for bid in bids}
        payloads = {bid.job.payload for bid in bids} - {b""}
        assert len(secrets) > 10 and payloads
        assert all(secret in bytes_of(heard[server]) for secret in [min(secrets), *payloads])
        for host in ("clock", *AGENTS):
            everything = bytes_of(heard[host])
            assert not [secret for secret in secrets | payloads if secret in everything]


def test_a_member_gets_its_own_key_and_no_other(heard):
    keys = {a: welcomes_in(heard[a])[0].agent_parts[0].key for a in AGENTS}
    keys |= {s: welcomes_in(heard[s])[0].server_part.key for s in SERVERS}
    for member in keys:
        everything = bytes_of(heard[member])
        assert [owner for owner, key in keys.items() if key in everything] == [member]
        assert str(SEED) not in str(welcomes_in(heard[member]))


def test_an_agent_gets_its_arrival_rate_and_a_server_its_column(heard):
    rates = [*ARRIVAL_RATES.values(), *(rate for row in SERVICE_RATES.values() for rate in row)]
    allowed = {agent: [rate] for agent, rate in ARRIVAL_RATES.items()}
    allowed |= {s: [row[j] for row in SERVICE_RATES.values()] for j, s in enumerate(SERVERS)}
    for member, own in allowed.items():
        everything = bytes_of(heard[member])
        assert [rate for rate in rates if double(rate) in everything] == own


def test_an_agent_never_hears_of_another(heard):
    for agent, other in (AGENTS, AGENTS[::-1]):
        assert other.encode() not in bytes_of(heard[agent])
        assert {name for welcome in welcomes_in(heard[agent]) for name in welcome.ledgers} == {
            agent
        }


def test_a_server_gets_no_telemetry(heard):
    for server in SERVERS:
        welcomes = welcomes_in(heard[server])
        assert len(welcomes) > 1
        assert not any(welcome.ledgers or welcome.agent_parts for welcome in welcomes)


@MODES
@pytest.mark.parametrize("has_job", [False, True])
def test_being_outbid_and_a_failed_service_are_the_same_bytes(mode, has_job):
    def answers(own_rate, rival_jobs):
        """Under dam-ucb a bid grows with the queue, so one job loses to a thousand."""
        scenario = {
            "policy": EPOCHS | {"price_step": 0.1},
            "clock": {"mode": mode, "slot_ms": 100, "window_slots": 1},
            "servers": [{"name": "s"}],
            "agents": [
                {"name": "me", "arrival_rate": 0.2 * (not has_job), "service_rates": [own_rate]},
                {"name": "rival", "service_rates": [1.0]},
            ],
        }
        cluster = Cluster(scenario)
        wire = cluster.record()
        cluster.start(is_paused=True).advance(EPOCHS["epoch_slots"] - 1)
        for name, jobs in (("me", has_job), ("rival", rival_jobs)):
            for _ in range(jobs):
                cluster.processes[name].submit(name)
        status = cluster.advance(EPOCHS["epoch_slots"] + 1)
        assert status.servers[0].report.successes == EPOCHS["epoch_slots"] * bool(rival_jobs)
        answers = [m for _, to, m in wire if to == "me" and isinstance(m, CompeteResponse)]
        for answer in answers:
            answer.opens_slot = 0  # the clock's word, which depends on when it last settled
        return answers

    outbid, failed = answers(own_rate=1.0, rival_jobs=1000), answers(own_rate=0.0, rival_jobs=0)
    assert sum(len(answer.outcomes) for answer in failed) == EPOCHS["epoch_slots"]
    assert any(answer.job_results for answer in failed) == has_job
    assert bytes_of(outbid) == bytes_of(failed)
