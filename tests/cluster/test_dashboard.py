import signal
import subprocess
import sys

from tests.damq.commands.invoke import damq
from tests.damq.dashboard.client import state_when


def test_over_tls_it_waits_for_the_clock_and_follows_it_across_a_restart(by_hand, tmp_path):
    certs = tmp_path / "certs"
    for role in ("clock", "observer"):
        assert damq("certs", "--role", role, "--out", certs).code == 0
    command = [sys.executable, "-m", "damq", "dashboard", "--listen=127.0.0.1:0"]
    command += ["--clock", by_hand.clock, "--tls-dir", certs / "observer"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as dashboard:
        try:
            url = dashboard.stdout.readline().split()[-1]
            assert not state_when(url, lambda state: "no answer" in state["away"])["run"]
            for scenario in ("pair2", "wide8"):
                clock = by_hand.start_clock("--scenario", scenario, "--tls-dir", certs / "clock")
                run = state_when(url, lambda state: not state["away"])["run"]
                assert (run["scenario"], run["state"]) == (scenario, "waiting")
                assert "s1" in run["waiting_for"]
                clock.kill()
                assert state_when(url, lambda state: state["away"])["run"]["scenario"] == scenario
            dashboard.send_signal(signal.SIGTERM)
            assert dashboard.wait(60) == 0
        finally:
            dashboard.kill()
