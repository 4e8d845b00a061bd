"""Which payload comes out where, and how often."""

import os
import signal
import socket
import sys

import pytest

import damq
from tests.cluster.jobs.rig import (
    SECRET,
    address_of,
    drain,
    events,
    free_udp_port,
    numbered,
    payloads,
    scenario,
    udp_socket,
)

WATCH = "--hook=tests.cluster.jobs.plugins:watch"


def test_rivals_get_each_job_through_once_in_order_and_only_when_they_win(start, calls):
    agents = [{"name": name, "service_rates": [0.8, 0.5]} for name in ("a", "b", "c")]
    tables = scenario(agents, [{"name": "s1"}, {"name": "s2"}])
    cluster = start(tables, {"a": [WATCH]}, collect=True, agents_per_process=3)
    sent = {name: numbered(40, SECRET + name.encode()) for name in "abc"}
    ids = {
        name: [job.job_id for job in cluster.client(name).submit_many(sent[name])] for name in sent
    }
    status, deliveries = drain(cluster), cluster.deliveries()

    for name in sent:
        assert payloads(deliveries, name) == sent[name]
        assert [d.job_id for d in deliveries if d.agent == name] == ids[name]
        assert (status.agent(name).served, status.agent(name).resends) == (40, 0)
    assert {delivery.attempt for delivery in deliveries} == {1}
    assert sum(server.delivered for server in status.servers) == 120

    requests = [
        (c["agent"], c["server"], c["slot"], c["job_id"], c["served"]) for c in calls("hook")
    ]
    won = {request[:4] for request in requests if request[4]}
    assert won == {(d.agent, d.server, d.slot, d.job_id) for d in deliveries}
    taken = {(delivery.server, delivery.slot) for delivery in deliveries}
    assert len(taken) == 120
    assert any(not served and (server, slot) in taken for _, server, slot, _, served in requests)

    receipt = cluster.client(deliveries[-1].agent).wait(deliveries[-1].job_id)
    assert (receipt.server, receipt.slot) == (deliveries[-1].server, deliveries[-1].slot)


def test_a_job_submitted_while_paused_arrives_in_the_next_slot(start):
    cluster = start(scenario(), collect=True)
    for idle_slots in (0, 5000, 1):
        slot = cluster.advance(idle_slots).slot
        job = cluster.submit("a", SECRET)
        assert job.receipt is None
        cluster.advance(1)
        assert (cluster.deliveries()[-1].job_id, cluster.deliveries()[-1].slot) == (
            job.job_id,
            slot + 1,
        )


def test_a_submitted_job_waits_its_turn_among_synthetic_ones(start, calls):
    tables = scenario([{"name": "a", "arrival_rate": 0.9}], [{"name": "s", "service_rate": 0.5}])
    cluster = start(tables, {"a": [WATCH]}, collect=True)
    ahead = cluster.advance(40).agent("a").queued
    assert ahead > 5
    cluster.client("a").submit_many(numbered(2))
    agent = cluster.advance(100).agent("a")
    successes = [call["slot"] for call in calls("hook") if call["served"] and call["slot"] > 40]
    assert [delivery.slot for delivery in cluster.deliveries()] == successes[ahead : ahead + 2]
    assert payloads(cluster.deliveries()) == numbered(2)
    assert agent.arrived == agent.served + agent.queued


def test_renewal_and_departure_abandon_only_synthetic_jobs(start):
    agents = [
        {"name": "renewed", "arrival_rate": 1.0, "renew": {"every_slots": 7}},
        {"name": "leaver", "arrival_rate": 1.0, "leaves_after_slot": 10},
    ]
    tables = scenario(agents, [{"name": "s", "service_rate": 0.6}])
    cluster = start(tables, collect=True, agents_per_process=2)
    cluster.advance(3)
    for name in ("renewed", "leaver"):
        cluster.client(name).submit_many(numbered(20))
    status = cluster.advance(150)
    assert payloads(cluster.deliveries(), "renewed") == numbered(20)
    assert status.agent("renewed").abandoned > 0 and status.agent("leaver").abandoned > 0
    left_behind = 20 - len(payloads(cluster.deliveries(), "leaver"))
    assert status.agent("leaver").queued == left_behind > 0
    with pytest.raises(damq.Refused, match="has left the run"):
        cluster.submit("leaver", SECRET)


def test_datagrams_go_in_and_come_out_unchanged_and_drops_are_counted(start):
    port = free_udp_port()
    with udp_socket() as sink, socket.socket(type=socket.SOCK_DGRAM) as source:
        flags = {
            "a": [f"--udp-in=127.0.0.1:{port}", "--max-queue-jobs=4", "--max-payload-bytes=200000"],
            "s": [f"--udp-out={address_of(sink)}"],
        }
        cluster = start(scenario(servers=[{"name": "s", "service_rate": 0.5}]), flags)
        kept = [SECRET, b"", bytes(range(256)), b"\xff" * 65_507]
        for datagram in [*kept, SECRET + b"one too many"]:
            source.sendto(datagram, ("127.0.0.1", port))
        cluster.wait_until(lambda _: events(cluster, "agentd a", "dropped a datagram"))
        cluster.wait_until(lambda _: cluster.advance(10).agent("a").served == 4)
        assert [sink.recv(1 << 16) for _ in kept] == kept
        assert cluster.status().agent("a").dropped_datagrams == 1

        # One that no datagram can hold neither blocks the queue nor is lost.
        large = bytes(range(250)) * 400
        cluster.client("a").submit_many([large, SECRET])
        drain(cluster)
        assert sink.recv(1 << 16) + sink.recv(1 << 16) == large
        assert sink.recv(1 << 16) == SECRET
        assert "too large for one datagram" in cluster.logs()["serverd s"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells of a socket's drops")
def test_datagrams_that_overflow_the_socket_are_counted_and_a_missing_sink_is_named(start):
    port = free_udp_port()
    cluster = start(scenario(), {"a": [f"--udp-in=127.0.0.1:{port}"]}, durable=False)
    os.kill(cluster.pid("a"), signal.SIGSTOP)
    with socket.socket(type=socket.SOCK_DGRAM) as source:
        for _ in range(300):
            source.sendto(bytes(60_000), ("127.0.0.1", port))
    os.kill(cluster.pid("a"), signal.SIGCONT)

    def accounts_for_all(_):
        agent = cluster.advance(1).agent("a")
        return agent.arrived + agent.dropped_datagrams == 300

    status = cluster.wait_until(accounts_for_all, timeout=30)
    assert status.agent("a").dropped_datagrams > 0
    assert cluster.advance(1).server("s").discarded > 0
    assert "had nowhere to go" in cluster.logs()["serverd s"]
