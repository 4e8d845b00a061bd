import json
import signal
import subprocess
import sys
from contextlib import contextmanager

import damq
from damq.results.reader import read_run
from tests.damq.commands import invoke
from tests.damq.dashboard.client import state_when, wait_for

PATIENT = ["--agents-per-process=2", "--timeout-ms=60000"]


@contextmanager
def running(*flags):
    command = [sys.executable, "-m", "damq", "run", *PATIENT, "--json", *map(str, flags)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as run:
        try:
            yield run
        finally:
            run.kill()


def interrupt(run):
    run.send_signal(signal.SIGINT)
    output, errors = run.communicate(timeout=60)
    assert run.returncode == 130 and "Traceback" not in errors
    return json.loads(output)


def test_an_endless_lockstep_run_writes_what_the_simulator_does(tmp_path):
    real, simulated = tmp_path / "real", tmp_path / "simulated"
    with running("churn2", "--slots=0", "--out", real) as run:
        clock = run.stderr.readline().split()[-1]
        wait_for(lambda: damq.read_status(clock).slot > 5000)
        summary = interrupt(run)
    assert read_run(real).summary.to_json() == summary
    again = invoke.damq_json("simulate", real / "scenario.toml", "--out", simulated)
    assert again["digest"] == summary["digest"]
    for file in ("rates.csv", "waits.csv"):
        assert (real / file).read_text() == (simulated / file).read_text()


def test_run_and_simulate_write_the_same_tables(tmp_path, damq_json):
    real, simulated = tmp_path / "real", tmp_path / "simulated"
    damq_json("run", "churn2", "--slots=7001", *PATIENT, "--out", real)
    invoke.damq_json("simulate", real / "scenario.toml", "--out", simulated)
    for file in ("series.csv", "successes.csv", "rates.csv", "waits.csv", "scenario.toml"):
        assert (real / file).read_text() == (simulated / file).read_text()


def test_a_paced_run_is_recorded_without_a_pause_and_has_a_dashboard(tmp_path):
    flags = ["--policy=dam-live", "--mode=paced", "--slot-ms=50", "--slots=0", "--dashboard"]
    with running("pair2", *flags, "--out", tmp_path) as run:
        clock = run.stderr.readline().split()[-1]
        url = next(line for line in run.stderr if "dashboard is at" in line).split()[-1]
        state_when(url, lambda state: state["run"] and state["run"]["served"])
        states = set()

        def has_samples():
            states.add(damq.read_status(clock).state)
            return len((tmp_path / "series.csv").read_text().splitlines()) > 8

        wait_for(has_samples)
        summary = interrupt(run)
    assert states == {"running"}
    slots = [row.slot for row in read_run(tmp_path).series if row.agent == "a1"]
    assert slots == sorted(set(slots)) and slots[-1] == summary["slots"]
    assert slots[-1] > len(slots), "it samples the reports that come anyway, not every slot"
