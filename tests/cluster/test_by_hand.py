"""The three daemons, started one by one."""

import os
import socket
import subprocess
import sys

import psutil
import pytest

import damq
from damq.summary import summarize

BARE_CLOCK = ("--servers", "2", "--max-agents", "2", "--slackness", "0.5", "--min-rate", "0.5")


def test_the_clock_says_whom_it_awaits_and_all_exit_after_the_last_slot(by_hand):
    early = [by_hand.start_agent("a2"), by_hand.start_server("s1")]
    clock = by_hand.start_clock("--scenario", "pair2", "--slots", 5000)
    status = by_hand.status_when(lambda status: status.waiting_for == ["s2", "a1"])
    assert (status.state, status.slot) == ("waiting", 0)
    late = [by_hand.start_agent("a1"), by_hand.start_server("s2")]
    assert [daemon.wait(90) for daemon in (clock, *early, *late)] == [0] * 5
    assert "waiting for members" in clock.log()


def test_status_says_which_epoch_an_agent_waits_for(damq_json):
    with damq.LocalCluster("pair2") as cluster:
        cluster.advance(10)
        (status,) = damq_json("status", "--clock", cluster.address())
        command = [sys.executable, "-m", "damq", "status", "--clock", cluster.address()]
        text = subprocess.check_output(command, text=True)
    assert status["slot"] == 10
    assert [(s["name"], s["connected"]) for s in status["servers"]] == [("s1", True), ("s2", True)]
    assert all(agent["connected"] and agent["missed_slots"] == 0 for agent in status["agents"])
    assert "waiting for the next epoch, until slot 2,516" in text


def test_a_cluster_needs_no_scenario_and_flags_beat_the_environment(by_hand):
    by_hand.start_clock(*BARE_CLOCK)
    environment = os.environ | {"DAMQ_SERVICE_RATE": "0.75"}
    by_hand.start_server("west", env=environment)
    by_hand.start_server("east", "--service-rate", 0.5, env=environment)
    by_hand.status_when(lambda status: status.slot > 0)  # it starts with the servers alone
    by_hand.start_agent("walker", "--arrival-rate", 0.3)
    status = by_hand.status_when(lambda s: s.agents and min(s.agents[0].sample_counts) > 300)
    assert [server.name for server in status.servers] == ["east", "west"]
    assert status.agents[0].estimated_rates == pytest.approx([0.5, 0.75], abs=0.12)


def test_members_take_their_parts_from_their_own_scenario_if_the_clock_has_none(by_hand):
    by_hand.start_clock("--servers", "s1,s2", "--policy", "dam-live")
    for name in ("s1", "s2"):
        by_hand.start_server(name, "--scenario", "pair2")
    by_hand.start_agent("a1", "--scenario", "pair2")
    status = by_hand.status_when(lambda s: s.agents and s.agents[0].served > 300)
    first, second = status.agents[0].successes
    assert first > second


def test_a_late_joiner_started_by_hand_changes_nothing(by_hand, tmp_path):
    path = tmp_path / "late.toml"
    path.write_text(
        'slots = 9000\n[clock]\ntimeout_ms = 60000\n[[servers]]\nname = "s"\nservice_rate = 0.9\n'
        '[[agents]]\nname = "early"\narrival_rate = 0.2\n'
        '[[agents]]\nname = "late"\narrival_rate = 0.2\njoins_at_slot = 4000\n'
    )
    by_hand.start_clock("--scenario", path, "--linger")
    by_hand.start_server("s")
    by_hand.start_agent("early")
    assert by_hand.status_when(lambda status: status.waiting_for == ["late"]).slot == 3999
    by_hand.start_agent("late")
    status = by_hand.status_when(lambda status: status.state == "finished")
    assert summarize(status).digest == damq.simulate(path).digest


def test_an_agent_loads_no_code_on_the_clocks_word(by_hand, tmp_path):
    (tmp_path / "planted.py").write_text("open('imported', 'w')\n")
    by_hand.start_clock("--servers", 1, "--policy", "planted:Policy", cwd=tmp_path)
    agent = by_hand.start_agent("a", cwd=tmp_path)
    assert agent.wait(90) == 2
    assert "loads no code on a peer's word" in agent.log()
    assert not (tmp_path / "imported").exists()


def test_daemons_load_no_heavy_library(by_hand, tmp_path):
    path = tmp_path / "unsolved.toml"  # the clock must solve for its slackness
    path.write_text(
        '[[servers]]\nname = "s"\n'
        '[[agents]]\nname = "a"\narrival_rate = 0.3\nservice_rates = [0.5]\n'
    )
    daemons = [
        by_hand.start_clock("--scenario", path, "--paused"),
        by_hand.start_server("s"),
        by_hand.start_agent("a"),
    ]
    status = by_hand.status_when(lambda status: status.state == "paused")
    assert status.wire.settings.constants.slackness == pytest.approx(2 / 3)
    for daemon in daemons:
        mapped = " ".join(region.path for region in psutil.Process(daemon.pid).memory_maps())
        assert "grpc" in mapped and "scipy" not in mapped and "numpy" not in mapped


@pytest.mark.parametrize("daemon", ["clock", "server", "agent"])
def test_a_port_in_use_is_named(by_hand, daemon):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        flags = ("--listen", f"127.0.0.1:{holder.getsockname()[1]}")
        if daemon == "clock":
            process = by_hand.start_clock("--scenario", "pair2", *flags)
        else:
            process = getattr(by_hand, f"start_{daemon}")("x", *flags)
        assert process.wait(90) == 2
    assert f"{flags[1]}: the port is in use" in process.log()
    assert "Traceback" not in process.log()
