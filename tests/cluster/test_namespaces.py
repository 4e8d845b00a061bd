"""A cluster on several hosts, which are network namespaces that the test makes and removes."""

import os
import shutil
import subprocess

import pytest

from tests.cluster.namespaces import Network

pytestmark = pytest.mark.full

HOSTS = "clock", "s1", "s2", "a1", "a2"
JOBS_EACH = 150
LOSS = "numgen random mod 100 < 5 counter drop"

# Each runs on its daemon's host, and prints a line for each job.
SUBMIT = """
import sys, time, damq
name, address, tls_dir, jobs = sys.argv[1:]
with damq.Client(address, name, tls_dir=tls_dir) as client:
    for number in range(int(jobs)):
        payload = f"{name}-{number}"
        print(client.submit(payload.encode()).job_id, payload, flush=True)
        time.sleep(0.1)
"""
SUBSCRIBE = """
import sys, damq
name, address, tls_dir = sys.argv[1:]
with damq.Subscriber(address, name, tls_dir=tls_dir) as deliveries:
    for delivery in deliveries:
        print(delivery.job_id, delivery.payload.decode(), flush=True)
"""


@pytest.fixture
def network(tmp_path):
    if os.geteuid() != 0:
        pytest.skip("making network namespaces needs root")
    if not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("needs ip and nft, from the packages iproute2 and nftables")
    network = Network(tmp_path)
    try:
        try:
            network.build()
        except subprocess.CalledProcessError as error:
            if "not permitted" not in error.stderr and "Permission denied" not in error.stderr:
                raise
            pytest.skip(f"this root may not make network namespaces: {error.stderr.strip()}")
        yield network
    finally:
        print(network.logs())
        network.close()


def jobs_of(processes):
    return [line for process in processes for line in process.log().split("\n")[:-1]]


@pytest.mark.parametrize("mode", ["paced", "lockstep"])
def test_no_acknowledged_job_is_lost_through_packet_loss_and_a_partition(network, mode):
    def connected():
        status = network.status()
        return {m["name"] for m in status["agents"] + status["servers"] if m["connected"]}

    def until_more_jobs_of(agent):
        def count():
            return sum(f" {agent}-" in job for job in jobs_of(subscribers))

        before = count()
        network.wait_for(lambda: count() >= before + 10)

    for host in HOSTS:
        network.drop(host, "loss", LOSS)
    run = "--servers=s1,s2", "--policy=dam-live", f"--mode={mode}", "--slot-ms=40"
    daemons = [network.start_on("clock", "clock", *run)]
    for name in ("s1", "s2"):
        sink = "--service-rate=0.9", "--require-subscriber"
        daemons.append(network.start_on(name, name, *sink))
    for name in ("a1", "a2"):
        state = "--state-dir", network.folder / name
        daemons.append(network.start_on(name, name, *state))
    network.wait_for(lambda: all('"joined"' in daemon.log() for daemon in daemons[1:]))
    subscribers = [network.start_script(s, SUBSCRIBE, "subscriber") for s in ("s1", "s2")]
    submitters = [
        network.start_script(a, SUBMIT, "submitter", str(JOBS_EACH)) for a in ("a1", "a2")
    ]
    until_more_jobs_of("a1")

    network.partition("s1", "a1")
    network.wait_for(lambda: connected() == {"s2", "a2"})
    until_more_jobs_of("a2")
    assert network.heal() > 0

    assert [submitter.wait(90) for submitter in submitters] == [0, 0]
    acknowledged = set(jobs_of(submitters))
    assert len(acknowledged) == 2 * JOBS_EACH
    network.wait_for(lambda: set(jobs_of(subscribers)) >= acknowledged)
    network.wait_for(lambda: sum(a["served"] for a in network.status()["agents"]) == 2 * JOBS_EACH)
    network.wait_for(lambda: connected() == {"s1", "s2", "a1", "a2"})
    delivered, resends = jobs_of(subscribers), sum(a["resends"] for a in network.status()["agents"])
    lost_packets = [network.stop_dropping(host, "loss") for host in HOSTS]
    print(f"{len(delivered)} deliveries, {resends} resends, {sum(lost_packets)} packets lost")
    assert set(delivered) == acknowledged and len(delivered) - len(acknowledged) <= resends
    assert all(lost_packets) and all(daemon.poll() is None for daemon in daemons)


def test_members_follow_the_clocks_name_to_another_host(network):
    def until_served():
        before = network.status()["agents"][0]["served"]
        network.wait_for(lambda: network.status()["agents"][0]["served"] > before + 10)
        return network.status()

    run = "--servers=s1", "--policy=dam-live", "--mode=paced", "--state-dir", network.folder / "run"
    clock = network.start_on("clock", "clock", *run)
    members = [
        network.start_on("s1", "s1", "--service-rate=1"),
        network.start_on("a1", "a1", "--arrival-rate=0.5"),
    ]
    network.wait_for(lambda: all('"joined"' in member.log() for member in members))
    before = until_served()

    network.partition("clock")  # so its end goes unannounced, as in a power cut
    clock.kill()
    clock.wait()
    network.start_on("spare", "clock", *run)
    network.point_clock_name_at("spare")
    network.wait_for(lambda: all(member.log().count('"joined"') > 1 for member in members))
    after = until_served()
    assert after["run_id"] == before["run_id"] and after["slot"] > before["slot"]
