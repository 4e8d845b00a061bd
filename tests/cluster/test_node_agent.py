"""examples/node-agent, which knows only the .proto files and docs/protocol.md."""

import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

import damq
from tests.damq.commands.invoke import damq as command

EXAMPLE = Path(__file__).parents[2] / "examples" / "node-agent"

pytestmark = [
    pytest.mark.full,
    pytest.mark.skipif(
        not (shutil.which("node") and (EXAMPLE / "node_modules").exists()),
        reason="needs Node.js, and `npm install` in examples/node-agent",
    ),
]


class NodeAgent:
    def __init__(self, name, clock, *flags):
        self.process = subprocess.Popen(
            ["node", EXAMPLE / "main.js", "--name", name, "--clock", clock, *flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        print(self.process.communicate()[1])

    def submit(self, jobs):
        print(*jobs, sep="\n", file=self.process.stdin, flush=True)

    def receipts(self, count):
        return [json.loads(self.process.stdout.readline()) for _ in range(count)]

    def carries(self, jobs):
        self.submit(jobs)
        return [receipt["payload"] for receipt in self.receipts(len(jobs))] == jobs


def jobs(count):
    return [f"job {number}" for number in range(count)]


def visitor(status):
    return next((agent for agent in status.agents if agent.name == "visitor"), None)


@pytest.mark.parametrize("mode", ["lockstep", "paced"])
def test_it_joins_is_served_and_rides_out_restarts(mode):
    with (
        damq.LocalCluster(EXAMPLE / "scenario.toml", mode=mode, timeout_ms=30_000) as cluster,
        NodeAgent("visitor", cluster.address()) as node,
    ):
        cluster.wait_until(visitor)
        cluster.resume()
        assert node.carries(jobs(50))
        status = cluster.pause()
        assert (visitor(status).served, visitor(status).queued) == (50, 0)
        assert sum(server.discarded for server in status.servers) == 50  # they have no sink

        cluster.resume()
        node.submit(jobs(200))
        before = node.receipts(5)
        cluster.restart("s1")
        assert [receipt["payload"] for receipt in before + node.receipts(195)] == jobs(200)
        assert all(server.refused_messages == 0 for server in cluster.status().servers)
        cluster.restart("clock")
        cluster.resume()
        assert node.carries(jobs(10))

        with NodeAgent("one too many", cluster.address()) as refused:
            assert refused.process.wait(60) == 2
            assert "the run is full" in refused.process.stderr.read()
        node.process.send_signal(signal.SIGTERM)
        assert node.process.wait(60) == 0
        cluster.wait_until(lambda status: not visitor(status).connected)
        log = cluster.logs()["coordinator-clock"]
    assert "held up" not in log
    assert any("visitor" in line and "a member stopped" in line for line in log.splitlines())


def test_it_goes_on_without_a_frozen_server_and_is_not_dropped():
    with (
        damq.LocalCluster(EXAMPLE / "scenario.toml", mode="lockstep") as cluster,
        NodeAgent("visitor", cluster.address()) as node,
    ):
        cluster.wait_until(visitor)
        cluster.resume()
        node.submit(jobs(300))
        before = node.receipts(20)
        os.kill(cluster.pid("s1"), signal.SIGSTOP)
        after = node.receipts(280)
        log = cluster.logs()["coordinator-clock"]
    assert [receipt["payload"] for receipt in before + after] == jobs(300)
    assert after[-1]["server"] == "s2"
    assert sum("visitor" in line and "joined" in line for line in log.splitlines()) == 1


def test_it_joins_over_tls_and_exits_with_the_run(by_hand, tmp_path):
    def tls(role, *names):
        assert command("certs", "--role", role, *names, "--out", tmp_path).code == 0
        return "--tls-dir", tmp_path / "-".join([role, *names[1:]])

    run = ("--servers=1", "--policy=dam-live", "--mode=paced", "--slots=500")
    by_hand.start_clock(*run, *tls("clock"))
    with NodeAgent("visitor", by_hand.clock, *tls("agent", "--name", "visitor")) as node:
        by_hand.status_when(visitor, tls_dir=tls("observer")[1])
        by_hand.start_server("s1", "--service-rate=0.9", *tls("server", "--name", "s1"))
        assert node.carries(jobs(10))
        assert node.process.wait(90) == 0
