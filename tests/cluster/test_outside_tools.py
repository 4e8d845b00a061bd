"""A real Prometheus and `buf curl`, against a real cluster."""

import json
import shutil
import subprocess
import sys
from base64 import b64encode
from pathlib import Path
from urllib.parse import quote

import pytest
import yaml

import damq
from tests.cluster.scraping import fetch

pytestmark = pytest.mark.full

DEPLOY = Path(__file__).parents[2] / "deploy"
BUF = shutil.which("buf", path=Path(sys.executable).parent) or shutil.which("buf")


@pytest.mark.skipif(not shutil.which("prometheus"), reason="needs Prometheus and promtool")
def test_prometheus_scrapes_a_cluster_and_sees_a_daemon_die(by_hand, tmp_path):
    folder = Path(shutil.copytree(DEPLOY / "systemd" / "prometheus", tmp_path / "prometheus"))
    configuration = yaml.safe_load((folder / "prometheus.yml").read_text())
    configuration["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    ports = {}
    for target in configuration["scrape_configs"][0]["static_configs"]:
        ports[target["labels"]["instance"].split("-")[-1]] = port = by_hand.free_address()
        target["targets"] = [port]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(configuration))
    web = by_hand.free_address()

    def query(expression):
        try:
            answer = json.loads(fetch(web, f"/api/v1/query?query={quote(expression)}"))
        except OSError:  # it is still starting
            return []
        return answer["data"]["result"]

    flags = {member: [f"--metrics={port}"] for member, port in ports.items()}
    with damq.LocalCluster("pair2", policy="dam-live", flags=flags) as cluster:
        served = sum(agent.served for agent in cluster.advance(200).agents)
        # Spelt out, since a distribution's build defaults to the system's own files.
        own = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"]
        by_hand.start_command(["prometheus", *own, f"--web.listen-address={web}"])
        by_hand.wait_for(lambda: query("sum(up) == 5"))
        by_hand.wait_for(lambda: query(f"sum(damq_agent_served_jobs_total) == {served} > 100"))
        exposition = [fetch(port) for port in ports.values()]
        assert not query("ALERTS")
        cluster.kill("s2")
        alerts = by_hand.wait_for(lambda: query('ALERTS{alertname="DamqDaemonDown"}'))
        assert [alert["metric"]["instance"] for alert in alerts] == ["server-s2"]
    for text in exposition:
        subprocess.run(["promtool", "check", "metrics"], input=text, text=True, check=True)


@pytest.mark.skipif(not BUF, reason="needs buf")
def test_buf_curl_submits_a_job_through_reflection(tmp_path):
    with damq.LocalCluster(DEPLOY / "scenario.toml") as cluster:
        cluster.resume()
        job = json.dumps({"payload": b64encode(b"hello").decode(), "wait": True})
        url = f"http://{cluster.address('a1')}/damcore.v1.JobService/Submit"
        command = [BUF, "curl", "--protocol", "grpc", "--http2-prior-knowledge", "-d", job, url]
        answer = json.loads(subprocess.check_output(command, cwd=tmp_path, timeout=60))
        assert answer["receipt"]["server"] in ("s1", "s2")
        assert cluster.pause().agents[0].served == 1
