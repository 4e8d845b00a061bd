"""The examples of docs/jobs.md and docs/testbed.md, run as they stand."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cluster.jobs.rig import SECRET, drain, free_udp_port, scenario

ROOT = Path(__file__).parents[3]


def test_the_spool_handler_declines_until_its_folder_is_there(start, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/handler")
    monkeypatch.setenv("SPOOL_DIR", str(spool := tmp_path / "spool"))
    cluster = start(scenario(servers=[{"name": "s", "handler": "spool:save"}]))
    job = cluster.submit("a", SECRET)
    assert cluster.advance(5).agent("a").queued == 1
    spool.mkdir()
    assert drain(cluster).agent("a").resends == 0
    assert {path.name: path.read_bytes() for path in spool.iterdir()} == {job.job_id: SECRET}


@pytest.mark.full
@pytest.mark.skipif(not shutil.which("mgen"), reason="mgen is not installed")
@pytest.mark.parametrize("policy", ["dam-live", "dam-ucb"])
def test_mgen_hears_every_sequence_number_once(by_hand, tmp_path, policy):
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "CLOCK_PORT": by_hand.clock.rpartition(":")[2],
        "PORT_IN": str(free_udp_port()),
        "PORT_OUT": str(free_udp_port()),
    }
    command = [ROOT / "examples/mgen/session.sh", policy, "250"]
    summary = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    numbers = re.findall(
        r" RECV .* seq>(\d+) .* size>512 ", (tmp_path / "received.log").read_text()
    )
    first = int(numbers[0])
    assert first <= 1 and list(map(int, numbers)) == list(range(first, first + 250))
    assert summary.startswith("250 sent, 250 received; latency in ms: median ")


def test_the_first_program_of_the_jobs_page(tmp_path):
    program = re.search(r"```python\n(.*?)```", (ROOT / "docs/jobs.md").read_text(), re.DOTALL)[1]
    output = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert output.startswith("[b'hello', b'world'] s")
