import json
import signal
import subprocess
import sys
import time
import tracemalloc

import pandas
import pytest

from damcore.scenario.load import load_scenario
from damcore.scenario.plan import Plan
from damcore.v1.status_pb2 import AgentReport
from damq.intervals import successes_since
from damq.results.reader import read_run
from damq.results.recorder import Recorder
from damq.results.sampling import Sampling
from damq.simulation.simulator import Simulator
from tests.damq.commands.invoke import PAIR, damq, damq_json, refusal, save

COUNTS = ["arrived", "served", "queued", "abandoned", "missed_slots"]
AWKWARD_NAMES = ["=1+1", "@sum", "-x", "007", "1e3", "NA", "null", "True", "inf", "mar-1", "'a"]
PLAIN_NAMES = ["a1", 'a,"b"', "Zoë", "基站"]


def sample_slots(scenario, through):
    sampling, slots = Sampling(scenario), [0]
    while slots[-1] < through:
        slots.append(sampling.slot_after(slots[-1]))
    return slots[1:]


def test_the_tables_add_up_to_the_summary(tmp_path):
    summary = damq_json("simulate", "pair2", "--slots", 12_345, "--out", tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text()) == summary
    assert json.loads((tmp_path / "run.json").read_text())["format"] == 1
    series, successes, rates, waits = (
        pandas.read_csv(tmp_path / f"{name}.csv").groupby("agent")
        for name in ("series", "successes", "rates", "waits")
    )
    for agent in summary["agents"]:
        own = series.get_group(agent["name"])
        assert own.slot.iloc[-1] == 12_345
        assert list(own[COUNTS].iloc[-1]) == [agent[key] for key in COUNTS]
        assert (own.arrived == own.served + own.queued + own.abandoned).all()
        area = (own.mean_queue * own.slot.diff().fillna(own.slot)).sum()
        assert area / 12_345 == pytest.approx(agent["mean_queue"])
        assert successes.get_group(agent["name"]).successes.sum() >= agent["served"] > 0
        assert waits.get_group(agent["name"]).jobs.sum() == agent["served"]
        assert list(rates.get_group(agent["name"]).samples) == agent["sample_counts"]
    assert list(rates.get_group("a2").true_rate) == [0.3, 0.9]


@pytest.mark.parametrize("policy", ["dam-ucb", "dam-live", "exp3p1", "maxweight"])
def test_recording_changes_nothing_and_the_scenario_runs_again(tmp_path, policy):
    flags = [save(tmp_path, PAIR), "--policy", policy, "--seed", 9, "--slots", 4000]
    digest = damq_json("simulate", *flags)["digest"]
    assert damq_json("simulate", *flags, "--out", tmp_path / "out")["digest"] == digest
    assert damq_json("simulate", tmp_path / "out" / "scenario.toml")["digest"] == digest


def test_each_seed_gets_a_folder(tmp_path):
    result = damq("simulate", "pair2", "--slots=50", "--seed=9", "--seeds=2", "--out", tmp_path)
    assert result.code == 0
    assert {path.name for path in tmp_path.iterdir()} == {"seed-9", "seed-10"}
    run = read_run(tmp_path / "seed-10")
    assert run.scenario.seed == run.summary.seed == 10


def test_an_endless_run_is_whole_after_ctrl_c(tmp_path):
    command = [sys.executable, "-m", "damq", "simulate", "pair2", "--slots=0", "--out", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            series = tmp_path / "series.csv"
            while process.poll() is None and not (series.exists() and series.stat().st_size > 999):
                time.sleep(0.01)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
    run = read_run(tmp_path)
    assert run.series[-1].slot == run.summary.slots == run.scenario.slots
    assert damq_json("simulate", tmp_path / "scenario.toml")["digest"] == run.summary.digest


@pytest.mark.parametrize("command", [["simulate"], ["simulate", "--seeds=2"], ["run"]])
def test_nothing_is_overwritten_and_no_run_begins(tmp_path, command):
    notes = save(tmp_path, "mine", "series.csv")
    endless = [*command, "pair2", "--slots=0", "--out"]
    assert "is not empty" in refusal(*endless, tmp_path)
    assert "that is a file" in refusal(*endless, notes)
    assert "can't write to" in refusal(*endless, notes / "below")
    assert list(tmp_path.iterdir()) == [notes] and notes.read_text() == "mine"


def test_a_run_that_never_began_leaves_the_folder_free(tmp_path):
    crowd = save(tmp_path, PAIR.replace("arrival_rate = 0.4", "arrival_rate = 0.0\ncount = 500"))
    assert "processes, past the limit" in refusal("run", crowd, "--out", tmp_path / "out")
    assert not any((tmp_path / "out").iterdir())


def test_a_run_that_fails_is_concluded_at_its_last_sample(tmp_path):
    plan = Plan(load_scenario("pair2"))
    simulator = Simulator(plan)
    with pytest.raises(ZeroDivisionError), Recorder(tmp_path, plan, "simulate") as recorder:
        for slots in (100, 30):
            simulator.advance(slots)
            recorder.offer(simulator.status())
        raise ZeroDivisionError
    assert read_run(tmp_path).summary.slots == 100


def test_names_stay_text(tmp_path):
    names = AWKWARD_NAMES + PLAIN_NAMES
    text = 'slots = 3\n[policy]\nname = "dam-live"\n[[servers]]\nname = "1"\nservice_rate = 1.0\n'
    text += "".join(f"[[agents]]\nname = {json.dumps(name)}\n" for name in names)
    damq_json("simulate", save(tmp_path, text), "--out", tmp_path / "out")
    rates = pandas.read_csv(tmp_path / "out" / "rates.csv")
    assert list(rates.agent) == [f"'{name}" for name in AWKWARD_NAMES] + PLAIN_NAMES
    assert set(rates.server) == {"'1"}
    assert [row.agent for row in read_run(tmp_path / "out").rates] == names


def test_memory_stays_flat(tmp_path):
    plan = Plan(load_scenario("pair2", slots=0, mode="paced"))
    simulator, held_bytes = Simulator(plan), []
    with Recorder(tmp_path, plan, "simulate") as recorder:
        tracemalloc.start()
        for _ in range(300):
            simulator.advance(recorder.due_slot - simulator.slot)
            recorder.offer(simulator.status())
            held_bytes.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert held_bytes[-1] - held_bytes[100] < 50_000  # a status that is kept takes 1.5 kB


@pytest.mark.parametrize(
    ("slots", "through", "fewest", "most"),
    [
        (7, 7, 7, 7),
        (10**6, 10**6, 200, 350),
        (10**15, 10**15, 200, 1000),
        (10**15, 10**5, 100, 200),
        (0, 10**6, 300, 1000),
        (0, 10**15, 300, 4000),
    ],
)
def test_there_are_enough_samples_wherever_a_run_stops_and_never_many(slots, through, fewest, most):
    assert fewest <= len(sample_slots(load_scenario("pair2", slots=slots), through)) <= most


def test_a_big_system_is_sampled_less():
    members = {"servers": [{"name": "s", "count": 16}], "agents": [{"name": "a", "count": 1000}]}
    assert 50 <= len(sample_slots(load_scenario({"slots": 10**6, **members}), 10**6)) <= 100


def test_a_restarted_agent_has_no_negative_successes():
    before = AgentReport(successes=[50, 2])
    assert successes_since(AgentReport(successes=[55, 2]), before) == [5, 0]
    assert successes_since(AgentReport(successes=[3, 4]), before) == [3, 4]
