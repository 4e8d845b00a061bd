"""Who gets into a run, in what order, and with what state."""

import itertools
import json
import select
import signal
import socket

import grpc
import pytest

from coordinator_clock.store import ClockStore
from damcore.errors import InputError
from damcore.v1.clock_pb2 import Heartbeat, JoinRequest
from tests.cluster import raw

ONE_SERVER = "--servers=s1", "--policy=dam-live"
ORDERS = list(itertools.permutations(["clock", "server", "agent"]))
PACED = *ONE_SERVER, "--mode=paced", "--slot-ms=50"


@pytest.fixture
def proxy(monkeypatch):
    """A listener that every proxy variable points at. Returns whether anything has called."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        for variable in ("http_proxy", "https_proxy", "grpc_proxy"):
            for spelling in (variable, variable.upper()):
                monkeypatch.setenv(spelling, f"http://127.0.0.1:{listener.getsockname()[1]}")
        for variable in ("no_proxy", "NO_PROXY", "no_grpc_proxy"):
            monkeypatch.delenv(variable, raising=False)
        yield lambda: bool(select.select([listener], [], [], 0)[0])


@pytest.mark.parametrize("order", ORDERS, ids="-".join)
def test_daemons_start_in_any_order_and_ignore_a_proxy(by_hand, proxy, order):
    start = {
        "clock": lambda: by_hand.start_clock(*PACED),
        "server": lambda: by_hand.start_server("s1", "--service-rate=1"),
        "agent": lambda: by_hand.start_agent("a1", "--arrival-rate=1"),
    }
    for name in order:
        daemon = start[name]()
        by_hand.wait_for(lambda: '"listening"' in daemon.log())  # noqa: B023
    by_hand.status_when(lambda status: status.agents and status.agent("a1").served)
    assert not proxy()


def test_the_proxy_would_catch_a_plain_grpc_channel(by_hand, proxy):
    with grpc.insecure_channel(by_hand.clock) as channel:
        call = channel.unary_unary("/any/Method").future(b"")
        by_hand.wait_for(proxy)
        call.cancel()


def test_a_live_members_name_and_a_full_run_are_refused(by_hand):
    by_hand.start_clock(*PACED, "--max-agents=1", "--timeout-ms=60000")
    holders = [by_hand.start_server("s1", "--service-rate=1"), by_hand.start_agent("a1")]
    before = by_hand.status_when(lambda status: status.slot and status.agents)
    refused = {
        "'s1' is in use by a live member": by_hand.start_server("s1", "--service-rate=1"),
        "'a1' is in use by a live member": by_hand.start_agent("a1"),
        "the run is full: its bound on agents is 1": by_hand.start_agent("a2"),
        "no server named 's9'": by_hand.start_server("s9", "--service-rate=1"),
    }
    for reason, daemon in refused.items():
        assert daemon.wait(90) == 2
        assert reason in daemon.log() and "Traceback" not in daemon.log()
    after = by_hand.status_when(bool)
    assert after.agent("a1").address == before.agent("a1").address
    assert all(holder.poll() is None and "lost" not in holder.log() for holder in holders)


def test_a_restarted_member_takes_over_and_the_old_one_cannot_evict_it(by_hand):
    def start_both():
        server = by_hand.start_server("s1", "--service-rate=1")
        both = [server, by_hand.start_agent("a1", "--arrival-rate=1")]
        by_hand.wait_for(lambda: all('"joined"' in daemon.log() for daemon in both))
        return both

    def until_served():
        served = by_hand.status_when(bool).agent("a1").served
        by_hand.status_when(lambda status: status.agent("a1").served > served + 10)

    by_hand.start_clock(*PACED, "--timeout-ms=60000")
    old = start_both()
    until_served()
    for daemon in old:
        daemon.send_signal(signal.SIGSTOP)  # its streams stay open, as after a power cut
    new = start_both()
    until_served()
    for daemon in old:
        daemon.send_signal(signal.SIGCONT)
        assert daemon.wait(90) == 2 and "in use by a live member" in daemon.log()
    until_served()
    assert not any("lost the clock" in daemon.log() for daemon in new)


def test_lockstep_goes_on_without_a_member_that_speaks_and_never_answers(by_hand):
    clock = by_hand.start_clock(*ONE_SERVER, "--timeout-ms=2000")
    by_hand.start_server("s1", "--service-rate=1")
    run_id = by_hand.status_when(lambda status: status.slot).wire.run_id
    with raw.at_clock(by_hand.clock) as stream:
        stream.send(raw.hello("idler"))
        stream.next("welcome")

        def is_dropped():
            beat = JoinRequest(run_id=run_id, incarnation=raw.INCARNATION, heartbeat=Heartbeat())
            stream.send(beat)
            return "it held up a window" in clock.log()

        by_hand.wait_for(is_dropped)
    assert '"by": ["idler"]' in clock.log()
    slot = by_hand.status_when(bool).slot
    by_hand.status_when(lambda status: status.slot > slot)


def test_a_clock_refuses_a_state_directory_in_use_or_damaged(by_hand, tmp_path):
    flags, path = (*PACED, "--state-dir", tmp_path / "state"), tmp_path / "state/clock.json"
    first = by_hand.start_clock(*flags)
    by_hand.status_when(bool)
    second = by_hand.start_clock(*flags, "--listen", by_hand.free_address())
    assert second.wait(90) == 2 and "in use by another daemon" in second.log()
    first.terminate()
    assert first.wait(90) == 0
    path.write_bytes(damaged := path.read_bytes()[:40])
    third = by_hand.start_clock(*flags)
    assert third.wait(90) == 2 and "is damaged" in third.log()
    assert path.read_bytes() == damaged


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (json.dumps({"format": 2}), "newer than this release"),
        (json.dumps({"format": 1, "run_id": 5, "fingerprint": "", "reserved_slot": -1}), "damaged"),
        (json.dumps({"format": "one"}), "damaged"),
        ("", "damaged"),
        ("[]", "damaged"),
    ],
)
def test_a_clock_leaves_a_store_that_it_cannot_read_as_it_is(tmp_path, content, complaint):
    (tmp_path / "clock.json").write_text(content)
    with pytest.raises(InputError, match=complaint):
        ClockStore(tmp_path).read()
    assert (tmp_path / "clock.json").read_text() == content
