import json
import os
import signal
import subprocess
import sys

import pytest

from tests.damq.commands.invoke import PAIR, damq, damq_json, refusal, save

DAMQ = [sys.executable, "-m", "damq"]
COUNTS = {"arrived", "served", "queued", "abandoned"}


def test_json_has_the_promised_keys():
    run = damq_json("simulate", "churn2", "--slots", 9000, "--seed", 7, "--policy", "dam-fe")
    ran = {"scenario": "churn2", "policy": "dam-fe", "seed": 7, "slots": 9000, "missed_slots": 0}
    assert run.items() >= ran.items()
    means = {"mean_queue", "mean_queue_second_half", "mean_weighted_queue"}
    assert all(run[key] > 0 for key in {"arrived", *means, "slots_per_second"})
    assert run["arrived"] == run["served"] + run["queued"] + run["abandoned"]
    assert [agent["name"] for agent in run["agents"]] == ["a1", "a2"]
    assert [len(agent["estimated_rates"]) for agent in run["agents"]] == [2, 2]
    for key in {*COUNTS, "mean_queue"}:
        assert run[key] == pytest.approx(sum(agent[key] for agent in run["agents"]))


def test_seeds_prints_a_line_for_each_seed_from_the_first():
    words = ("simulate", "pair2", "--slots", 6000, "--seed")
    runs = list(map(json.loads, damq(*words, 5, "--seeds", 3, "--json").out.splitlines()))
    assert [run["seed"] for run in runs] == [5, 6, 7]
    assert len({run["digest"] for run in runs}) == 3
    assert runs[2]["digest"] == damq_json(*words, 7)["digest"]


@pytest.mark.parametrize("seeds", [1, 2])
def test_the_summary_shows_the_same_figures(seeds):
    run = damq_json("simulate", "pair2", "--slots", 6000)
    code, out, err = damq("simulate", "pair2", "--slots", 6000, "--seeds", seeds)
    assert (code, err) == (0, "")
    assert run["digest"] in out
    assert f" {run['served']:,} " in out


def test_warnings_stay_off_the_json():
    _, out, err = damq("simulate", "pair2", "--slots", 100, "--json")
    assert json.loads(out)["served"] == 0
    assert "warning: An epoch" in err


def test_ctrl_c_prints_what_was_done_so_far(tmp_path):
    policy = (
        "import sys, damq\n"
        "class Announcing(damq.Policy):\n"
        "    def request(self, slot, queue, arrivals):\n"
        "        print('running', file=sys.stderr, flush=True)\n"
        "        return damq.Request(0, 1.0, 2**60)\n"
    )
    save(tmp_path, policy, "own.py")
    words = ["simulate", "pair2", "--policy", "own:Announcing", "--slots", "0", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*DAMQ, *words], cwd=tmp_path, text=True, **pipes) as process:
        try:
            assert process.stderr.readline() == "running\n"
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=120)
        finally:
            process.kill()
    run = json.loads(out)
    assert process.returncode == 130
    assert "Traceback" not in err
    assert run["slots"] > 0
    assert run["arrived"] == run["served"] + run["queued"] > 0
    assert run["mean_queue_second_half"] is None


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path):
    path = save(tmp_path, PAIR.replace("a1", "Zoë") + "[policy]\nslackness = 0.2")
    ascii_only = {**os.environ, "PYTHONIOENCODING": "ascii"}
    out = subprocess.check_output([*DAMQ, "simulate", path], env=ascii_only)
    assert rb"Zo\xeb" in out


@pytest.mark.parametrize(
    ("flag", "value", "message"),
    [
        ("--seeds", 0, "Give 1 or more"),
        ("--slots", -1, "slots: -1 should be greater than or equal to 0"),
        ("--policy", "dam-usb", "Did you mean 'dam-ucb'?"),
        ("--policy", "mine/greedy.py:Greedy", "name the module: greedy:Greedy"),
        ("--policy", "no_such_module:Policy", "Install it, or run from the folder"),
    ],
)
def test_a_bad_flag_is_refused(flag, value, message):
    assert message in refusal("simulate", "pair2", flag, value)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"s1"', '"s1"\nhandler = "radio:send"', "lab.toml: server 's1' has a handler"),
        ("service_rates = [0.9, 0.3]", "", "lab.toml: agent 'a1' has no rate at server 's1'"),
    ],
)
def test_what_only_daemons_can_supply_is_refused(tmp_path, old, new, message):
    path = save(tmp_path, PAIR.replace(old, new))
    assert message in refusal("simulate", path, "--policy", "dam-live")


@pytest.mark.parametrize(
    ("redirection", "code", "message"),
    [(">&-", 0, ""), ("2>&-", 0, ""), (">/dev/full", 1, "damq: can't write: No space left")],
)
def test_closed_or_full_output_gives_no_traceback(redirection, code, message):
    command = ["sh", "-c", f'"$@" {redirection}', "sh", *DAMQ, "simulate", "pair2", "--slots=3000"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == code and done.stderr.startswith(message)
    assert len(done.stderr.splitlines()) == bool(message)


def test_what_a_policy_prints_stays_out_of_the_json(tmp_path):
    source = (
        "import damq\nprint('imported')\nclass Chatty(damq.Policy):\n"
        "    def request(self, *_):\n        print('asked')\n        return damq.UNTIL_ARRIVAL\n"
    )
    save(tmp_path, source, "chatty.py")
    command = [*DAMQ, "simulate", "pair2", "--policy=chatty:Chatty", "--slots=5", "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert json.loads(done.stdout)["slots"] == 5 and "imported\nasked" in done.stderr
