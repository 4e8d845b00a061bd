import json
import socket
from statistics import mean

import pytest

import damq
from damq.cli import main

pytest.importorskip("distributed")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def test_a_sweep_runs_on_a_real_cluster_whose_workers_must_have_the_same_code(bench, monkeypatch):
    contact = bench.folder / "scheduler.json"
    scheduler = ["distributed.cli.dask_scheduler", "--port", "0", "--scheduler-file", str(contact)]
    bench.start(*scheduler, *LOOPBACK)
    bench.wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
    address = json.loads(contact.read_text())["address"]
    worker = ["distributed.cli.dask_worker", address, "--nthreads", "1", "--no-nanny"]
    worker_pid = bench.start(*worker, *LOOPBACK).pid

    on_dask = bench.output_of(bench.start_compare("--dask", address))
    assert bench.run_pids() == [worker_pid] * 4
    monkeypatch.chdir(bench.folder)
    here = [damq.simulate("one.toml", policy="witness:Witness", seed=s) for s in (1, 2, 3, 4)]
    assert json.loads(on_dask)["mean_queue"] == pytest.approx(mean(s.mean_queue for s in here))

    with (bench.folder / "witness.py").open("a") as source:
        source.write("# edited since the worker loaded it\n")
    stale = bench.start_compare("--dask", address)
    assert "differ from this command's" in stale.communicate()[1]
    assert (stale.returncode, len(bench.kept())) == (1, 4)


def test_an_address_with_no_scheduler_is_explained(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("damq.experiments.workers._CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        flags = ["--policy", "dam-ucb", "--out", str(tmp_path), "--dask", address]
        assert main(["compare", "pair2", *flags]) == 2
    assert "no scheduler answers" in capsys.readouterr().err
