import json
import signal
import socket
from statistics import mean

import pytest

import damq
from damq.cli import main

pytest.importorskip("distributed")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def start_cluster(bench):
    contact = bench.folder / "scheduler.json"
    scheduler = ["distributed.cli.dask_scheduler", "--port", "0", "--scheduler-file", str(contact)]
    scheduler_process = bench.start(*scheduler, *LOOPBACK)
    bench.wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
    address = json.loads(contact.read_text())["address"]
    worker = ["distributed.cli.dask_worker", address, "--nthreads", "1", "--no-nanny"]
    return address, scheduler_process, bench.start(*worker, *LOOPBACK)


def test_a_sweep_runs_on_a_real_cluster_whose_workers_must_have_the_same_code(bench, monkeypatch):
    address, _, worker = start_cluster(bench)
    on_dask = bench.output_of(bench.start_compare("--dask", address))
    assert bench.run_pids() == [worker.pid] * 4
    monkeypatch.chdir(bench.folder)
    here = [damq.simulate("one.toml", policy="witness:Witness", seed=s) for s in (1, 2, 3, 4)]
    assert json.loads(on_dask)["mean_queue"] == pytest.approx(mean(s.mean_queue for s in here))

    with (bench.folder / "witness.py").open("a") as source:
        source.write("# edited since the worker loaded it\n")
    stale = bench.start_compare("--dask", address)
    assert "differ from this command's" in stale.communicate()[1]
    assert (stale.returncode, len(bench.kept())) == (1, 4)


@pytest.mark.full
@pytest.mark.parametrize(("mishap", "code"), [("ctrl-c", 130), ("scheduler dies", 1)])
def test_a_sweep_that_is_cut_off_keeps_its_finished_runs(bench, mishap, code):
    address, scheduler, _ = start_cluster(bench)
    (bench.folder / "hold").touch()
    sweep = bench.start_compare("--dask", address)
    bench.wait_for(lambda: len(bench.run_pids()) == 3 and len(bench.kept()) == 2)
    if mishap == "ctrl-c":
        sweep.send_signal(signal.SIGINT)
    else:
        scheduler.kill()
    last_line = sweep.communicate()[1].splitlines()[-1]
    assert "go on" in last_line or "goes on" in last_line
    assert (sweep.returncode, len(bench.kept())) == (code, 2)


def test_an_address_with_no_scheduler_is_explained(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("damq.experiments.workers._CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        flags = ["--policy", "dam-ucb", "--out", str(tmp_path), "--dask", address]
        assert main(["compare", "pair2", *flags]) == 2
    assert "no scheduler answers" in capsys.readouterr().err
