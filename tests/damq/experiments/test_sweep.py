import json
import os
import signal
from statistics import mean, stdev

import psutil
import pytest

import damq
from damq.cli import main


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def held_in_third_run(bench):
    (bench.folder / "hold").touch()
    sweep = bench.start_compare("--workers", "1")
    bench.wait_for(lambda: len(bench.run_pids()) == 3 and len(bench.kept()) == 2)
    return sweep


def test_ctrl_c_keeps_finished_runs_and_the_same_command_does_only_the_rest(bench):
    sweep = held_in_third_run(bench)
    os.killpg(sweep.pid, signal.SIGINT)
    _, errors = sweep.communicate()
    assert sweep.returncode == 130
    assert "2 of 4 runs kept" in errors
    assert "Traceback" not in errors
    assert has_ended(bench.run_pids()[0])

    (bench.folder / "hold").unlink()
    bench.output_of(bench.start_compare("--workers", "1"))
    assert (len(bench.run_pids()), len(bench.kept())) == (5, 4)


def test_no_worker_outlives_a_sweep_that_is_killed(bench):
    sweep = held_in_third_run(bench)
    children = [child.pid for child in psutil.Process(sweep.pid).children()]
    assert bench.run_pids()[0] in children
    sweep.kill()
    bench.wait_for(lambda: all(map(has_ended, children)))


def test_a_killed_worker_fails_the_sweep_with_a_reason(bench):
    sweep = held_in_third_run(bench)
    os.kill(bench.run_pids()[0], signal.SIGKILL)
    _, errors = sweep.communicate()
    assert sweep.returncode == 1
    assert "a worker was killed" in errors
    assert "Traceback" not in errors


def test_compare_gives_what_simulate_gives_seed_by_seed(bench, capsys):
    policies = ["--policy", "maxweight", "--policy", "dam-ucb"]
    flags = ["--slots", "6000", "--seed", "7", "--seeds", "3", "--workers", "2"]
    command = ["damq", "compare", "pair2", *policies, *flags]
    first, second = map(json.loads, bench.output_of(bench.start(*command, "--json")).splitlines())

    central, auction = (
        [damq.simulate("pair2", policy=policy, slots=6000, seed=s).mean_queue for s in (7, 8, 9)]
        for policy in ("maxweight", "dam-ucb")
    )
    assert first["mean_queue"] == pytest.approx(mean(central))
    assert second["mean_queue"] == pytest.approx(mean(auction))
    assert second["difference"] == pytest.approx(mean(auction) - mean(central))
    t_for_3_seeds = 4.3027
    margin = t_for_3_seeds * stdev(auction) / 3**0.5
    assert second["mean_queue_margin"] == pytest.approx(margin, rel=1e-4)
    assert (bench.folder / "damq-compare/compare.png").read_bytes().startswith(b"\x89PNG")

    assert main([*command[1:], "--out", str(bench.folder / "damq-compare")]) == 0
    table, remarks = capsys.readouterr()
    assert f"{mean(auction):,.0f} ± {margin:,.0f}" in table
    assert "6 of 6 runs are done" in remarks
