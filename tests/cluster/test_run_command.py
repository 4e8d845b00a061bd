import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

import damq
from tests.damq.commands.invoke import PAIR, save


@pytest.fixture
def endless_run():
    command = [sys.executable, "-m", "damq", "run", "pair2", "--slots", "0", "--json"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        clock = run.stderr.readline().split()[-1]
        while damq.read_status(clock).slot < 3000:
            time.sleep(0.05)
        run.children = psutil.Process(run.pid).children(recursive=True)
        assert len(run.children) == 5
        yield run
        run.kill()


def survivors(processes):
    def lives(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 60
    while any(map(lives, processes)) and time.monotonic() < deadline:
        time.sleep(0.05)
    return [process for process in processes if lives(process)]


def test_ctrl_c_prints_what_was_done_so_far(endless_run):
    endless_run.send_signal(signal.SIGINT)
    output, errors = endless_run.communicate(timeout=60)
    summary = json.loads(output)
    assert endless_run.returncode == 130 and "Traceback" not in errors
    assert summary["digest"] == damq.simulate("pair2", slots=summary["slots"]).digest
    assert not survivors(endless_run.children)


def test_no_child_outlives_sigkill_even_if_it_is_stopped(endless_run):
    endless_run.children[-1].suspend()
    endless_run.kill()
    assert not survivors(endless_run.children)


def test_a_run_whose_clock_dies_fails(endless_run):
    next(c for c in endless_run.children if "coordinator_clock" in c.cmdline()).kill()
    _, errors = endless_run.communicate(timeout=60)
    assert endless_run.returncode == 1
    assert "coordinator-clock was killed by SIGKILL" in errors and "Traceback" not in errors
    assert not survivors(endless_run.children)


def test_a_policy_that_breaks_its_contract_fails_the_run(tmp_path):
    (tmp_path / "broken.py").write_text(
        "import damq\n"
        "class Broken(damq.Policy):\n"
        "    def request(self, slot, queue, arrivals):\n"
        "        return damq.Request(0, float('nan') if slot > 5 else 1.0, slot)\n"
    )
    command = [sys.executable, "-m", "damq", "run", "pair2", "--policy=broken:Broken", "--slots=0"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1
    assert "a finite bid" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("policy", ["maxweight", "adequa", "adequa-restart"])
def test_it_says_why_a_central_policy_cannot_run(policy):
    command = [sys.executable, "-m", "damq", "run", "pair2", "--policy", policy]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and "can't run on separate daemons: it" in done.stderr


def test_a_name_need_not_fit_the_locale(tmp_path):
    path = save(tmp_path, PAIR.replace("a1", "基站"))
    ascii_only = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "damq", "run", path, "--json"]
    output = subprocess.check_output(command, env=ascii_only, timeout=120)
    assert json.loads(output)["digest"] == damq.simulate(path).digest
