import tomllib

import pytest

from tests.damq.commands.invoke import damq, damq_json, refusal, save
from tests.public_data import GRENOBLE, needs

HEAD = '{"channels": [11, 12]}\ndatetime,src,dst,channel,mean_rssi,pdr,tx_count\n'
LINKS = {"1,0,11": 0.9, "1,0,12": 0.4, "2,0,12": 0.6, "0,1,11": 1.0, "3,1,11": 0.5}


def k7(links):
    rows = [
        f"2024-05-01T10:0{minute}:00.0,{link},-70,{ratio},100\n"
        for minute in range(3)
        for link, ratio in links.items()
    ]
    return HEAD + "".join(rows)


@pytest.fixture
def trace(tmp_path):
    return save(tmp_path, k7(LINKS), "site.k7")


def imported(trace, folder, *flags):
    code, out, err = damq("import", "k7", trace, *flags)
    assert (code, err) == (0, "")
    return save(folder, out)


def members(path):
    scenario = tomllib.loads(path.read_text())
    return [[member["name"] for member in scenario[key]] for key in ("agents", "servers")]


def test_the_scenario_checks_and_replays_as_it_is(trace, tmp_path):
    path = imported(trace, tmp_path, "--receiver", 0)
    assert members(path) == [["node1", "node2"], ["ch11", "ch12"]]
    assert damq_json("check", path)["slackness"] == pytest.approx(0.5, abs=0.001)
    run = damq_json("simulate", path, "--slots", 100_000)
    assert run["scenario"] == "site-0"
    assert run["served"] > 0.9 * run["arrived"]
    first, second = (agent["estimated_rates"] for agent in run["agents"])
    assert (first[0], second[1]) == pytest.approx((0.9, 0.6), abs=0.02)
    assert second[0] is None


def test_flags_choose_the_members_the_load_and_the_speed(trace, tmp_path):
    flags = ("--senders", "1", "--channels", "12, 11", "--slackness", 0.2, "--speed", 60)
    path = imported(trace, tmp_path, "--receiver", 0, *flags)
    scenario = tomllib.loads(path.read_text())
    assert members(path) == [["node1"], ["ch12", "ch11"]]
    assert scenario["agents"][0]["arrival_rate"] == pytest.approx(0.9 / 1.2, abs=0.0002)
    assert scenario["servers"][0]["trace"]["speed"] == 60
    assert damq_json("check", path)["warnings"] == []


def test_a_sender_unheard_on_the_chosen_channels_is_left_out(trace, tmp_path):
    assert members(imported(trace, tmp_path, "--receiver", 0, "--channels", 11))[0] == ["node1"]


def test_rows_without_a_channel_take_those_of_the_json_line(tmp_path):
    trace = save(tmp_path, k7({"1,0,": 0.8}), "site.k7")
    assert members(imported(trace, tmp_path, "--receiver", 0)) == [["node1"], ["ch11", "ch12"]]


def test_odd_names_stay_text_and_the_scenario_works_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "elsewhere").mkdir()
    name = 'é "x" \\\n[y].k7'
    save(tmp_path, k7({'"a"" # \\b",hub,11': 0.8}), name)
    path = imported(name, tmp_path / "elsewhere", "--receiver", "HUB")
    assert damq_json("simulate", path, "--slots", 10)["agents"][0]["name"] == 'a" # \\b'


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--receiver 9", "site.k7: no receiver '9'. Choose from 0, 1."),
        ("--receiver 3", "site.k7: no receiver '3'. Choose from 0, 1."),
        ("--receiver 0 --channels 26", "no channel '26'. Choose from 11, 12."),
        ("--receiver 0 --senders 9", "no node '9'. Choose from 0, 1, 2, 3."),
        ("--receiver 0 --senders 1,3", "never heard 3 on channel 11, 12. Choose from 1, 2."),
        ("--receiver 1 --channels 12", "never heard any node on channel 12. Choose another"),
        ("--receiver 0 --channels 11,11", "name each once"),
        ("--receiver 0 --speed nan", "Give a number from 0.001"),
        ("--receiver 0 --slackness 0", "policy.slackness: 0.0 should be greater"),
        ("", "required: --receiver"),
    ],
)
def test_a_bad_choice_is_refused_with_the_good_ones(trace, flags, message):
    assert message in refusal("import", "k7", trace, *flags.split())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("slot,a\n1,1\n", "no header with the columns ('datetime', "),
        (k7({"1,0,11": 85}), "line 3: pdr '85' is not between 0 and 1"),
        (k7({"1,0,": 0.5}).partition("\n")[2], "names no channel. List some with --channels"),
    ],
    ids=["not K7", "percent", "no channel"],
)
def test_a_bad_trace_is_refused(tmp_path, content, message):
    assert message in refusal("import", "k7", save(tmp_path, content, "x.k7"), "--receiver", 0)


@needs(GRENOBLE)
def test_grenoble_imports_and_replays(tmp_path):
    path = imported(GRENOBLE, tmp_path, "--receiver", 47)
    assert list(map(len, members(path))) == [16, 16]
    run = damq_json("simulate", path, "--slots", 150_000)  # two epochs, the first of them idle
    learned = {agent["name"]: agent["estimated_rates"] for agent in run["agents"]}
    # In the trace these three lose next to nothing, and node 19 is unheard on channels 11 to 20.
    clear = [r for node in (6, 14, 21) for r in learned[f"node{node}"] if r is not None]
    assert min(clear) > 0.99
    assert learned["node19"][:10] == [None] * 10
    assert run["arrived"] - run["queued"] == run["served"] > 0
