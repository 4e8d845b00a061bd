"""A bad scenario gets exit 2 and a message with the file, the key and the mend."""

import codecs
import gzip
import subprocess
import sys
import tomllib

import pytest

from damcore import limits
from tests.damq.commands.invoke import PAIR, damq_json, refusal, save

A1 = 'name = "a1"'
S1 = 'name = "s1"'
TOP = "slots = 6000"


def change(old, new, *fragments):
    assert old in PAIR
    return pytest.param(PAIR.replace(old, new, 1), fragments, id=new[-50:] or f"no {old}")


def add(after, line, *fragments):
    return change(after, f"{after}\n{line}", *fragments)


FAULTS = [
    *[
        change("0.7", rate, "agent 'a1': arrival_rate: ", "Give a number from 0 to 1")
        for rate in ("1.5", "-0.1", "nan", "inf")
    ],
    change("0.3]", "nan]", "agent 'a1': service_rates (item 2): nan", "from 0 to 1"),
    change("0.7", "{ cycle = [0.5, 2], every_slots = 9 }", "arrival_rate.cycle (item 2): 2"),
    change("0.7", "{ cycle = [], every_slots = 9 }", "arrival_rate.cycle: the list is empty"),
    change("0.7", "{ cycle = [0.5] }", "arrival_rate.every_slots: this key is missing. Add it"),
    change("0.7", '"0.7"', "arrival_rate", "without quotes"),
    change("0.7", "true", "arrival_rate: True should be of type number"),
    change("0.7", "9" * 400, "agent 'a1': arrival_rate"),
    add(S1, "service_rate = 7", "server 's1': service_rate: 7", "from 0 to 1"),
    change("[0.9, 0.3]", "[0.9]", "agent 'a1': service_rates has 1 rates for 2", "one for each"),
    change("[0.9, 0.3]", "{ cycle = [[1, 1], [1, 1, 1]], every_slots = 9 }", "has 3 rates for 2"),
    change("[0.9, 0.3]", "0.9", "service_rates: 0.9 should be of type list"),
    change('"a2"', '"a1"', "agents: the name 'a1' is used twice. Rename one"),
    change('"s2"', '"s1"', "servers: the name 's1' is used twice. Rename one"),
    change(A1, 'name = "a"\ncount = 2\n[[agents]]\nname = "a-2"', "'a-2' is used twice"),
    change(A1, 'name = "a\\n"', "name: a name can't hold control characters"),
    change(A1, "", "agent number 1: name: this key is missing"),
    change("arrival_rate", "arival_rate", "'a1': arival_rate: unknown", "mean 'arrival_rate'?"),
    change("slots", "Slot", "Slot: unknown key. Did you mean 'slots'?"),
    change("[[servers]]", "[[server]]", "server: unknown key. Did you mean 'servers'?"),
    add(TOP, "policy.slacknes = 0.2", "policy.slacknes: unknown key. Did you mean 'slackness'?"),
    add(A1, "renew = { probabilty = 1 }", "renew.probabilty", "Did you mean 'probability'?"),
    add(TOP, 'policy.name = "ucb"', "policy.name: unknown policy", "Did you mean 'dam-ucb'?"),
    add(TOP, 'policy = "dam-k"', "policy: 'dam-k' should be a table"),
    add(TOP, "policy.slackness = nan", "policy.slackness: nan should be"),
    add(TOP, "policy.min_rate = 0", "policy.min_rate: 0 should be greater"),
    add(TOP, "policy.epoch_slots = 9", "policy.epoch_slots is 9", "Raise it"),
    add(TOP, "policy = { min_rate = 1e-6, slackness = 1e-6 }", "past the limit", "Raise policy."),
    add(TOP, "clock.slot_ms = nan", "clock.slot_ms: nan should be"),
    add(TOP, "max_agents = 1", "max_agents is 1, but 2 agents", "Raise it"),
    add(S1, 'selection = "highest"', "selection: 'highest' should be 'highest-bid', "),
    add(A1, "joins_at_slot = 9\nleaves_after_slot = 8", "is before joins_at_slot. Swap"),
    add(A1, "count = 0", "agent 'a1': count: 0 should be"),
    add(A1, "count = 1_000_000_000_000", "agents: 1,000,000,000,001 is past the limit of 100,000"),
    add(S1, "count = 1024", "servers: 1,025 is past the limit of 1,024. Lower a count"),
    change("arrival_rate = 0.7", "", "dam-ucb needs slackness", "Set policy.slackness"),
    add(A1, 'arrival_trace.file = "gone.csv"', "'a1': arrival_trace: ", "gone.csv: no such file"),
    add(A1, 'arrival_trace.file = "~gone.csv"', "~gone.csv: no such file"),
    add(A1, 'arrival_trace.file = "\\u0000"', "can't be a file's name"),
    add(S1, 'trace.file = "lab.toml"', "server 's1': trace: ", "no header with the columns"),
    change("0.7", "0,7", "not valid TOML", "line 11", "a point in decimals"),
    change('"a1"', "“a1”", "line 10", "straight quotes"),
    change("= 0.7", "=\u00a00.7", r"in 'arrival_rate =\xa00.7'", "plain spaces"),
    pytest.param("", ["servers: this key is missing"], id="empty"),
    pytest.param('[servers]\nname = "s"', ["Head each one [[servers]]"], id="single brackets"),
    pytest.param("x = " + "[" * 5000, ["not valid TOML"], id="deep"),
    pytest.param("\n# café".encode("cp1252"), ["line 2", "Save the file as UTF-8"], id="cp1252"),
]


@pytest.mark.parametrize(("content", "fragments"), FAULTS)
def test_a_fault_is_named(tmp_path, content, fragments):
    path = save(tmp_path, content)
    message = refusal("check", path)
    assert message.startswith(f"damq: {path}: ")
    for fragment in fragments:
        assert fragment in message
    assert refusal("simulate", path) == message


@pytest.mark.parametrize(
    ("name", "fragment"),
    [
        ("gone.toml", "no such file or built-in scenario. Give a path, or one of asymmetric4, "),
        ("pair", "Did you mean 'pair2'?"),
        pytest.param("x" * 300, "no such file", id="too long"),
        (".", "Name a file that you can read"),
    ],
)
def test_a_missing_file(name, fragment):
    message = refusal("check", name)
    assert message.startswith(f"damq: {name}: ")
    assert fragment in message


def test_the_real_command_exits_2_without_a_traceback(tmp_path):
    path = save(tmp_path, PAIR.replace("0.7", "nan"))
    done = subprocess.run([sys.executable, "-m", "damq", "check", path], capture_output=True)
    assert (done.returncode, done.stdout) == (2, b"")
    assert done.stderr.decode() == refusal("check", path)


@pytest.mark.parametrize(
    ("content", "fragment"),
    [
        (lambda: "[[agents]]\n" * (limits.MAX_AGENTS + 1), "past the limit of 100,000"),
        (lambda: gzip.compress(b"#" * (limits.MAX_SCENARIO_BYTES + 1), 1), "larger than the limit"),
    ],
    ids=["tables", "bytes"],
)
def test_a_huge_file_is_refused_before_it_is_parsed(tmp_path, monkeypatch, content, fragment):
    monkeypatch.delattr(tomllib, "loads")
    assert fragment in refusal("check", save(tmp_path, content()))


def test_too_many_links(tmp_path):
    text = '[[servers]]\nname = "s"\ncount = 1000\n[[agents]]\nname = "a"\ncount = 2001'
    assert "2,001,000 is past the limit of 2,000,000" in refusal("check", save(tmp_path, text))


def test_twenty_thousand_agents_are_within_the_limit(tmp_path):
    text = PAIR.replace("arrival_rate = 0.4", "count = 20_000\narrival_rate = 0.00002")
    assert damq_json("check", save(tmp_path, text))["slackness"] == pytest.approx(2 / 7)


ACCENTED = PAIR.replace("a1", "Zoë")
SAVED_AS = {
    "BOM": ACCENTED.encode("utf-8-sig"),
    "UTF-16": ACCENTED.encode("utf-16"),
    "UTF-16, big-endian": codecs.BOM_UTF16_BE + ACCENTED.encode("utf-16-be"),
    "UTF-16 without a mark": ACCENTED.encode("utf-16-le"),
    "UTF-32": ACCENTED.encode("utf-32"),
    "CRLF": ACCENTED.replace("\n", "\r\n"),
    "CR": ACCENTED.replace("\n", "\r"),
    "Notepad": ACCENTED.replace("\n", "\r\n").encode("utf-16"),
    "6e3 slots": ACCENTED.replace("6000", "6e3"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it_runs_like_a_clean_one(tmp_path, form):
    clean = damq_json("simulate", save(tmp_path, ACCENTED))
    saved = damq_json("simulate", save(tmp_path, SAVED_AS[form]))
    assert (saved["digest"], saved["agents"]) == (clean["digest"], clean["agents"])
