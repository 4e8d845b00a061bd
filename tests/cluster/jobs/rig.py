"""Small clusters, and the sockets around them."""

import json
import socket

import damq

SECRET = b"top-secret-"
"""Payloads that begin so must never show in a log."""


def scenario(agents=({"name": "a"},), servers=({"name": "s", "service_rate": 1.0},), **clock):
    return {
        "policy": {"name": "dam-live", "slackness": 0.5},  # so that an overload may run
        "clock": {"timeout_ms": 300_000} | clock,
        "servers": list(servers),
        "agents": list(agents),
    }


def numbered(count, prefix=SECRET):
    return [prefix + b"%d" % number for number in range(count)]


def payloads(deliveries, agent=None):
    return [delivery.payload for delivery in deliveries if agent in (None, delivery.agent)]


def drain(cluster, step=20):
    """Step until every queue is empty."""
    for _ in range(200):
        status = cluster.advance(step)
        if not any(agent.queued for agent in status.agents):
            return status
    raise AssertionError(f"the queues never emptied: {status}")


def events(cluster, label, event):
    lines = [line for line in cluster.logs()[label].splitlines() if line.startswith("{")]
    return [entry for entry in map(json.loads, lines) if entry["event"] == event]


def udp_socket():
    bound = socket.socket(type=socket.SOCK_DGRAM)
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
    bound.bind(("127.0.0.1", 0))
    bound.settimeout(60)
    return bound


def address_of(bound):
    return f"127.0.0.1:{bound.getsockname()[1]}"


def free_udp_port():
    with udp_socket() as probe:
        return probe.getsockname()[1]


def chatty_cluster(tables, flags=None, **options):
    """A cluster that logs all it can."""
    everything = {member: ["--log-level=debug"] for member in ("clock", "agent:*", "server:*")}
    return damq.LocalCluster(tables, flags=everything | (flags or {}), **options)
