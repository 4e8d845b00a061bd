import subprocess
import sys
import time

import pytest

# It notes each run and its process, and hangs in the third run for as long as `hold` exists.
WITNESS = """
import os, pathlib, time, damq

class Witness(damq.Policy):
    def request(self, slot, queue, arrivals):
        if slot == 1:
            with open("runs.log", "a") as log:
                print(os.getpid(), file=log)
            while os.path.exists("hold") and len(pathlib.Path("runs.log").read_text().split()) > 2:
                time.sleep(0.05)
        return damq.Request(0, 1.0, slot + 99)
"""
SCENARIO = """
slots = 300
servers = [{ name = "s", service_rate = 0.6 }]
agents = [{ name = "a", arrival_rate = 0.5 }]
policy = { slackness = 0.1 }
"""


class Bench:
    """A folder with a small scenario and a policy, and the processes started in it."""

    def __init__(self, folder):
        self.folder = folder
        self.processes = []
        (folder / "witness.py").write_text(WITNESS)
        (folder / "one.toml").write_text(SCENARIO)

    def start(self, module, *arguments):
        process = subprocess.Popen(
            [sys.executable, "-m", module, *arguments],
            cwd=self.folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self.processes.append(process)
        return process

    def start_compare(self, *flags):
        policy = ["--policy", "witness:Witness"]
        return self.start("damq", "compare", "one.toml", *policy, "--seeds", "4", "--json", *flags)

    def output_of(self, process):
        output, errors = process.communicate()
        assert process.returncode == 0, errors
        return output

    def run_pids(self):
        log = self.folder / "runs.log"
        return [int(pid) for pid in log.read_text().split()] if log.exists() else []

    def kept(self):
        return list(self.folder.glob("damq-compare/runs/*.json"))

    def wait_for(self, condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.05)


@pytest.fixture
def bench(tmp_path):
    bench = Bench(tmp_path)
    yield bench
    for process in bench.processes:
        process.kill()
        process.communicate()
