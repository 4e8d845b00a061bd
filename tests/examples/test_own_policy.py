"""The example policy, by both routes, through the real command."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "policy"


def damq(command, policy, folder, **environment):
    arguments = [command, "pair2", "--policy", policy, "--slots", "1500", "--json"]
    return subprocess.run(
        [sys.executable, "-P", "-m", "damq", *arguments],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )


def summary_of(finished):
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout)


@pytest.fixture(scope="module")
def simulated():
    return summary_of(damq("simulate", "greedy:Greedy", EXAMPLE))


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A folder that holds the example, and the metadata that setuptools makes for it."""
    folder = shutil.copytree(EXAMPLE, tmp_path_factory.mktemp("site") / "policy")
    build = [sys.executable, "-c", "import setuptools; setuptools.setup()", "egg_info"]
    subprocess.run(build, cwd=folder, check=True, capture_output=True)
    return str(folder)


def test_a_class_in_the_working_directory_runs(simulated):
    assert simulated["served"] > 0.98 * simulated["arrived"] > 0


def test_an_entry_point_runs_the_same(simulated, installed, tmp_path):
    summary = summary_of(damq("simulate", "greedy", tmp_path, PYTHONPATH=installed))
    assert (summary["policy"], summary["digest"]) == ("greedy", simulated["digest"])


def test_real_daemons_run_it_the_same_by_both_routes(simulated, installed, tmp_path):
    by_class = summary_of(damq("run", "greedy:Greedy", EXAMPLE))
    by_entry_point = summary_of(damq("run", "greedy", tmp_path, PYTHONPATH=installed))
    assert by_class["digest"] == by_entry_point["digest"] == simulated["digest"]


@pytest.mark.parametrize(
    ("source", "code", "words"),
    [
        ("Mine = 3", 2, "not a subclass of damq.Policy"),
        ("Yours = 3", 2, "mine has no 'Mine'"),
        ("import no_such_module", 2, "No module named 'no_such_module'"),
        (
            "import damq\n"
            "class Mine(damq.Policy):\n"
            "    def request(self, slot, queue, arrivals): return damq.Request(7, 1.0, slot)",
            1,
            "server from 0 to 1",
        ),
    ],
)
def test_a_faulty_policy_is_explained(tmp_path, source, code, words):
    (tmp_path / "mine.py").write_text(source)
    finished = damq("simulate", "mine:Mine", tmp_path)
    assert finished.returncode == code
    assert words in finished.stderr
    assert "Traceback" not in finished.stderr
